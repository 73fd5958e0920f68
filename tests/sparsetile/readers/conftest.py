import io
import tarfile

import pytest


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    """Write a file. Its default name says nothing about its format."""
    folder = tmp_path_factory.mktemp("files")

    def save(content, name="sample.dat"):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture(scope="session")
def tar():
    def tar(members, mode="w:gz"):
        packed = io.BytesIO()
        with tarfile.open(fileobj=packed, mode=mode) as archive:
            for name, content in members.items():
                member = tarfile.TarInfo(name)
                member.size = len(content)
                archive.addfile(member, io.BytesIO(content))
        return packed.getvalue()

    return tar
