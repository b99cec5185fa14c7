"""The `zarr.json` documents of arrays and groups, read and written as plain JSON."""

import json
from typing import Any, cast

import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

DOCUMENT = "zarr.json"
ROOT = ""
LABEL = "long_name"
_CONSOLIDATED = "consolidated_metadata"

# What the file of an array or a group holds; and those of many, by their paths.
Document = dict[str, Any]
Documents = dict[str, Document]


def parse_document(text: bytes) -> Document | None:
    """The document in a file, if it has the outline of one."""
    try:
        return _outlined(json.loads(text))
    except ValueError:
        return None


def split_root(root: Document) -> tuple[Document, Documents]:
    """The root's own document, and its copies of the others. Damage leaves some or all out."""
    own, listing = _without_listing(root), root.get(_CONSOLIDATED)
    listed = listing.get("metadata") if isinstance(listing, dict) else None
    if not isinstance(listed, dict) or root != own | _listing(listed):
        return own, {}
    copies = {name: _outlined(copy) for name, copy in listed.items()}
    return own, {name: copy for name, copy in copies.items() if copy}


def agrees(copy: Document | None, original: Document | None) -> bool:
    """Whether a copy says the same. It may have more attributes, and another label."""
    if copy is None or original is None:
        return False
    wanted = original["attributes"]
    attributes = {k: x if k == LABEL else copy["attributes"].get(k) for k, x in wanted.items()}
    # NaN differs from itself, but its text does not.
    texts = {
        json.dumps(_listing({}) | one, sort_keys=True)
        for one in (copy | {"attributes": attributes}, _without_listing(original))
    }
    return len(texts) == 1


def array_in(store: Store, name: str, document: Document) -> Any:
    """An array whose chunks are in this store. A chunk of NaN is written like any other."""
    place, config = StorePath(store, name), {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(cast(Any, document), place, cast(Any, config)))


def consolidated(documents: Documents) -> Document:
    """The root's document, with a copy of each of the others in it."""
    others = {
        name: document | _listing({}) if document["node_type"] == "group" else document
        for name, document in sorted(documents.items(), key=lambda item: item[0].split("/")[:-1])
        if name != ROOT
    }
    return documents[ROOT] | _listing(others)


def compatible_arrays(documents: Documents) -> list[str]:
    """The arrays of the root that xarray can open together. Of two that conflict, the first."""
    sizes, names = dict[str, int](), []
    for name, document in documents.items():
        shape, dimensions = document.get("shape"), document.get("dimension_names") or []
        if "/" in name or shape is None or len(shape) != len(dimensions) or None in dimensions:
            continue
        own = dict(zip(dimensions, shape, strict=True))
        if all(sizes.get(dimension, size) == size for dimension, size in own.items()):
            sizes |= own
            names.append(name)
    return names


def _listing(metadata: Documents) -> Document:
    return {_CONSOLIDATED: {"kind": "inline", "must_understand": False, "metadata": metadata}}


def _without_listing(document: Document) -> Document:
    return {key: value for key, value in document.items() if key != _CONSOLIDATED}


def _outlined(found: object) -> Document | None:
    if found and isinstance(found, dict) and isinstance(found.get("attributes", {}), dict):
        return {"attributes": {}, "node_type": None} | found
    return None
