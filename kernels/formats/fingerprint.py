"""A fast keyed hash of an array, to notice changes in place without keeping a copy."""

import os
from collections.abc import Hashable

import numpy as np

from sparsetile.kernels.backend.jit import compiled
from sparsetile.kernels.backend.switch import is_jit_disabled
from sparsetile.kernels.support.threads import on_threads, threads_for

_KEPT_WHOLE = 2048
_SPAN = 1024
# Drawn afresh in each process, so no edit is more likely than another to go unnoticed.
_KEYS = np.frombuffer(os.urandom(8 * _SPAN), np.uint64)
_LOW, _HALF = np.uint64(0xFFFFFFFF), np.uint64(32)
_ODD = np.uint64(0x9E3779B97F4A7C15)


def fingerprint(array: np.ndarray, threads: int) -> Hashable:
    if array.nbytes <= _KEPT_WHOLE or is_jit_disabled():
        return array.dtype, array.shape, array.tobytes()
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    whole = len(raw) & -8
    words = raw[:whole].view(np.uint64)
    words.flags.writeable = False
    digest = sum(on_threads(threads_for(len(words) // 4, threads), _hash_words, words, _KEYS))
    return array.dtype, array.shape, digest % 2**64, raw[whole:].tobytes()


@compiled
def _hash_words(thread: int, threads: int, words: np.ndarray, keys: np.ndarray) -> np.uint64:
    """Multiply the halves of each keyed word, add up each span, and mix it with its place."""
    spans = (len(words) + _SPAN - 1) // _SPAN
    digest = np.uint64(0)
    for span in range(spans * thread // threads, spans * (thread + 1) // threads):
        part = words[span * _SPAN : (span + 1) * _SPAN]
        products, plain = np.uint64(0), np.uint64(0)
        for k in range(len(part)):
            keyed = part[k] ^ keys[k]
            products += (keyed & _LOW) * (keyed >> _HALF)
            plain += keyed
        mixed = (plain + np.uint64(span) * _ODD) * _ODD
        mixed = ((mixed ^ (mixed >> _HALF)) + products) * _ODD
        mixed = (mixed ^ (mixed >> _HALF)) * _ODD
        digest += mixed ^ (mixed >> _HALF)
    return digest
