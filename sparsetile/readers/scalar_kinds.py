"""Telling big-endian real doubles from complex singles, by their values.

Read as a single, the second half of a double is zero or noise, of any size at all. An imaginary
part is seldom far in size from the real parts.
"""

import numpy as np
from scipy.special import bdtrc

_SAMPLE, _MANY = 4096, 40
# Noise comes within this factor of a given size with this chance: 47 of 256 exponents do.
_NEAR, _CHANCE = 1e7, 47 / 256
_SUSPICIOUS, _CONVINCING = 1e-4, 1e-9


def are_complex_singles(arrays: list[np.ndarray]) -> bool | None:
    """Whether these doubles are really complex singles. None if they may well be either."""
    samples = [_sample(array) for array in arrays]
    doubles = np.concatenate([np.empty(0), *samples]).astype(">f8")
    real, imaginary = doubles.view(">f4").reshape(-1, 2).T
    first, second = doubles.view(">u4").reshape(-1, 2).T
    has_second = second << 1 != 0
    # As doubles, imaginary numbers would be below 1e-313.
    are_imaginary = has_second.any() and not real[has_second].any()
    if not are_imaginary and _are_short(doubles, 10, 1e-14):
        return False
    if not has_second.any():
        # Doubles that fill the first half to its last bits would hardly all end there.
        return None if np.any(first & 7) else False
    if _are_short(doubles.view(">f4"), 4, 6e-8):
        return True
    largest = [abs(sample.view(">f4")[::2]).max(initial=0) for sample in samples]
    scales = np.repeat(largest, list(map(len, samples))).astype(float)
    with np.errstate(all="ignore"):
        ratios = np.where(scales == 0, 1, abs(imaginary) / scales)[has_second]
    is_near = (ratios > 1 / _NEAR) & (ratios < _NEAR)
    # Values that differ only by rounding are one piece of evidence.
    _, distinct = np.unique(second[has_second] << 1 >> 17, return_index=True)
    near, count = np.count_nonzero(is_near[distinct]), len(distinct)
    by_chance = bdtrc(near - 1, count, _CHANCE)
    if by_chance < _CONVINCING and near > 0.75 * count:
        return True
    is_suspicious = by_chance < _SUSPICIOUS and 2 * near > count
    # Imaginary parts may be tiny, but so much noise of either sign would be huge somewhere.
    is_bounded = count >= _MANY and (ratios < _NEAR).all() and len({*second[has_second] >> 31}) == 2
    return None if is_suspicious or is_bounded or near == count else False


def _sample(doubles: np.ndarray) -> np.ndarray:
    """The first ones, and the first that have a second half. None starts like a NaN or infinity."""
    places = np.flatnonzero(doubles.view(">u4")[1::2])[:_SAMPLE]
    sample = np.concatenate([doubles[:_SAMPLE], doubles[places]], dtype=">f8")
    return sample[np.isfinite(sample.view(">f4")[::2])]


def _are_short(values: np.ndarray, digits: int, tolerance: float) -> bool:
    """Whether all are decimals of so many digits, as people write them."""
    return all(
        abs(float(f"{value:.{digits}g}") - value) <= tolerance * abs(value)
        for value in values.tolist()
    )
