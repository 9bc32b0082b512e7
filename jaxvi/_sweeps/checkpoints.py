"""A folder of finished chunks. docs/scaling.md describes the format."""

import errno
import hashlib
import io
import json
import os
import re
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvi._jax.pytree import PyTree
from jaxvi._sweeps.choices import merged
from jaxvi._sweeps.structure import as_stored, describe, rebuild

VERSION = 1
_MANIFEST, _PARTS, _AGREED = "manifest.json", "parts.json", "agreed.txt"
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)\.npz")
_DIFFERENCES = {
    "count": "another number of cases",
    "cases": "other cases",
    "structure": "results of another structure",
    "leaves": "results of other shapes or dtypes",
}


class StoredSweep(NamedTuple):
    """The finished part of a sweep."""

    results: PyTree  # NumPy arrays, with one row for each finished case
    indices: np.ndarray  # the positions of those cases in the sweep
    total: int  # how many cases the whole sweep has


def _sync(folder: Path) -> None:
    """Make the names in a folder last through a power cut."""
    if os.name == "nt":  # Windows cannot open a folder
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network disks cannot
            raise
    finally:
        os.close(descriptor)


def _write_atomically(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
        _sync(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def _read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / _MANIFEST).read_text(encoding="utf-8-sig"))
        known = manifest["format"] == "jaxvi-sweep"
        version = manifest["version"]
    except (ValueError, KeyError, TypeError):
        known, version = False, None
    if known and version != VERSION:
        raise ValueError(
            f"{folder} has format version {version}; this jaxvi reads {VERSION}. Upgrade jaxvi."
        )
    if not known or not _DIFFERENCES.keys() <= manifest.keys():
        raise ValueError(f"{folder / _MANIFEST} is damaged, or is not the manifest of a sweep.")
    return manifest


class Folder:
    def __init__(self, path: Any, manifest: dict[str, Any], fingerprint: str | None = None) -> None:
        self.path, self.manifest, self.fingerprint = Path(path), manifest, fingerprint
        # The chunks that were read, and that another function may have written; each with a mark.
        self.doubted: dict[tuple[int, int], str] = {}
        self.damaged: list[Path] = []
        self.kept: list[int] = []  # the places, among a result's leaves, of those that it holds
        identity = json.dumps([manifest[key] for key in _DIFFERENCES], sort_keys=True)
        self.stamp = hashlib.sha256(identity.encode()).hexdigest()

    @classmethod
    def for_sweep(
        cls,
        path: Any,
        cases: str,
        structure: Any,
        buffers: list[np.ndarray],
        count: int,
        fingerprint: str | None,
    ) -> "Folder":
        """Refuse a folder of another sweep. Nothing is written yet."""
        kept = list(range(len(buffers)))
        if (Path(path) / _MANIFEST).exists():
            stored = _read_manifest(Path(path))["structure"]
            kept, structure = jax.tree.flatten(as_stored(structure.unflatten(kept), stored))
            buffers = [buffers[i] for i in kept]
        manifest = {
            "format": "jaxvi-sweep",
            "version": VERSION,
            "count": count,
            "cases": cases,
            "structure": describe(structure.unflatten(buffers)),
            "leaves": [{"shape": list(b.shape[1:]), "dtype": b.dtype.name} for b in buffers],
        }
        folder = cls(path, manifest, fingerprint)
        folder.kept = kept
        if folder.path.exists() and not folder.path.is_dir():
            raise ValueError(f"`checkpoint` must be a folder, but {folder.path} is a file.")
        if (folder.path / _MANIFEST).exists():
            stored = _read_manifest(folder.path)
            for key, difference in _DIFFERENCES.items():
                if stored[key] != manifest[key]:
                    raise folder.refusal(difference)
        elif (folder.path / _PARTS).exists():
            raise folder.refusal("other cases")
        elif any(folder.path.glob("chunk-*.npz")):
            raise ValueError(
                f"{folder.path} holds chunks but no {_MANIFEST}, so they cannot be trusted."
            )
        return folder

    def refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"The checkpoint in {self.path} was written for {difference}. It is left as it is: "
            "choose another folder, or delete this one to start afresh."
        )

    def tidy(self) -> None:
        """Remove damaged chunks, and what a killed run left half written."""
        for leftover in [*self.damaged, *self.path.glob(".*.partial")]:
            leftover.unlink(missing_ok=True)

    def begin(self) -> None:
        new = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
        self.path.mkdir(parents=True, exist_ok=True)
        for folder in new:
            _sync(folder.parent)
        if not (self.path / _MANIFEST).exists():
            text = json.dumps(self.manifest, indent=1).encode()
            _write_atomically(self.path / _MANIFEST, lambda file: file.write(text))

    def write(self, start: int, stop: int, leaves: list[np.ndarray]) -> None:
        arrays: dict[str, Any] = {
            # NumPy's format has no name for bfloat16 and its kin, so they go as their bits.
            f"leaf{i}": leaf.view(f"u{leaf.itemsize}") if leaf.dtype.kind == "V" else leaf
            for i, leaf in enumerate(leaves[place] for place in self.kept)
        }
        arrays["stamp"] = np.array(f"{self.stamp}:{start}:{stop}")
        arrays["fingerprint"] = np.array(self.fingerprint or "")
        path = self.path / f"chunk-{start:012d}-{stop:012d}.npz"
        _write_atomically(path, lambda file: np.savez(file, **arrays))

    def _agreed(self) -> list[str]:
        try:
            return (self.path / _AGREED).read_text("ascii", "replace").split()
        except FileNotFoundError:
            return []

    def note_agreement(self) -> None:
        """That this function gives the doubted chunks' results, so it need not show that again."""
        if self.doubted and self.fingerprint:
            text = "".join(f"{mark}\n" for mark in [*self._agreed(), *self.doubted.values()])
            _write_atomically(self.path / _AGREED, lambda file: file.write(text.encode()))

    def _parse(self, data: bytes, start: int, stop: int) -> tuple[str, list[np.ndarray]]:
        with np.load(io.BytesIO(data), allow_pickle=False) as stored:
            if stored["stamp"] != f"{self.stamp}:{start}:{stop}" or stored.zip.testzip():
                raise ValueError("not the chunk that its name says")
            return str(stored.get("fingerprint", "")), [
                stored[f"leaf{i}"]
                .view(jnp.dtype(leaf["dtype"]))
                .reshape(stop - start, *leaf["shape"])
                for i, leaf in enumerate(self.manifest["leaves"])
            ]

    def chunks(self) -> Iterator[tuple[int, int, list[np.ndarray]]]:
        """The sound chunks, in order."""
        agreed = set(self._agreed())
        for path in sorted(self.path.glob("chunk-*.npz")):
            if named := _CHUNK.fullmatch(path.name):
                start, stop = map(int, named.groups())
                with open(path, "rb") as file:  # an error here says nothing against the file
                    data = file.read()
                try:
                    writer, leaves = self._parse(data, start, stop)
                except Exception as error:  # a damaged archive can fail in a dozen ways
                    if isinstance(error, MemoryError) or getattr(error, "errno", None):
                        raise
                    self.damaged.append(path)
                else:
                    if writer != self.fingerprint:
                        mark = f"{self.fingerprint}:{hashlib.sha256(data).hexdigest()}"
                        self.doubted |= {} if mark in agreed else {(start, stop): mark}
                    yield start, stop, leaves


def folders_of_parts(path: Any, places: list[np.ndarray], names: list[str]) -> list[Path]:
    """For a sweep whose cases hold objects: one for each choice, which is a sweep of its own."""
    path, text = Path(path), json.dumps({"names": names, "places": [p.tolist() for p in places]})
    folder = Folder(path, dict.fromkeys(_DIFFERENCES))
    if path.exists() and not path.is_dir():
        raise ValueError(f"`checkpoint` must be a folder, but {path} is a file.")
    if (path / _MANIFEST).exists() or (
        (path / _PARTS).exists() and (path / _PARTS).read_text() != text
    ):
        raise folder.refusal("other cases")
    path.mkdir(parents=True, exist_ok=True)
    if not (path / _PARTS).exists():
        _write_atomically(path / _PARTS, lambda file: file.write(text.encode()))
    return [path / f"part-{index}" for index in range(len(places))]


def _load_parts(path: Path) -> StoredSweep:
    try:
        places = [np.array(part, int) for part in json.loads((path / _PARTS).read_text())["places"]]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path / _PARTS} is damaged.") from error
    folders = [(part, path / f"part-{index}") for index, part in enumerate(places)]
    if not (begun := [(p, load_sweep(f)) for p, f in folders if (f / _MANIFEST).exists()]):
        raise FileNotFoundError(f"{path} holds no results yet.")
    indices = [part[stored.indices] for part, stored in begun]
    results = merged(indices, [stored.results for _, stored in begun], np.concatenate)
    return StoredSweep(results, np.sort(np.concatenate(indices)), sum(map(len, places)))


def load_sweep(folder: Any) -> StoredSweep:
    """What a checkpoint folder holds, finished or not: `results`, `indices` and `total`.

    It needs neither the function nor the cases, and leaves out damaged chunks.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = jaxvi.sweep(jnp.square, np.arange(3), checkpoint=folder)
    ...     print(jaxvi.load_sweep(folder))
    StoredSweep(results=array([0, 1, 4]), indices=array([0, 1, 2]), total=3)
    """
    if (Path(folder) / _PARTS).exists():
        return _load_parts(Path(folder))
    if not (Path(folder) / _MANIFEST).exists():
        raise FileNotFoundError(f"{folder} holds no sweep: it has no {_MANIFEST}.")
    manifest = _read_manifest(Path(folder))
    empty = lambda leaf: np.zeros((0, *leaf["shape"]), jnp.dtype(leaf["dtype"]))
    parts = [[empty(leaf)] for leaf in manifest["leaves"]]
    indices, reached = [np.arange(0)], 0
    for start, stop, leaves in Folder(folder, manifest).chunks():
        first, reached = max(start, reached), max(stop, reached)  # two runs at once may overlap
        indices.append(np.arange(first, stop))
        for part, leaf in zip(parts, leaves):
            part.append(leaf[first - start :])
    results = rebuild(manifest["structure"], map(np.concatenate, parts))
    return StoredSweep(results, np.concatenate(indices), manifest["count"])
