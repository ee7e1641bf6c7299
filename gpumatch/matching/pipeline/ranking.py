"""Orders candidates on a device: best first, by their rays' votes, and by belief."""

import numpy as np

from ...checks import Array
from ...devices.arguments import Buffer
from ...devices.device import Device
from ..frame import Candidates
from .sorting import TieBreaker

EDGES_PER_FLUSH = 50_000_000  # under a second on the CPU, so that Ctrl-C is seen

CAMERA_BITS = 6  # of a sort key, for the number of absent cameras
EXPONENT_BITS = 12  # about those of a float64 that come before its digits


def best_first(device: Device, rows: Buffer, fits: Buffer) -> Candidates:
    """Candidates with more cameras first, then with smaller errors, then by their rays' numbers."""
    count = fits.length // 4
    cameras = rows.length // count
    index_bits = count.bit_length()
    error_bits = min(64 - CAMERA_BITS - index_bits, EXPONENT_BITS + index_bits)  # so few tie
    items = device.buffer("items", "uint64", count)
    too_long = device.counters("rank", 1)[0]
    device.launch(
        "code_candidates",
        count,
        rows=rows,
        fits=fits,
        count=count,
        cameras=cameras,
        error_bits=error_bits,
        index_bits=index_bits,
        items=items,
    )
    ties = TieBreaker(
        "candidates", {"rows": rows, "fits": fits, "cameras": cameras}, 1 + cameras, index_bits
    )
    key_bits = error_bits + cameras.bit_length()
    items = ties.quickly(device, device.sort(items, index_bits, index_bits + key_bits), too_long)
    ranked = _take(device, rows, fits, items, index_bits)
    unsettled, ranked_rows, ranked_fits = device.collect_together(too_long, *ranked)
    if unsettled[0]:
        ranked = _take(device, rows, fits, ties.surely(device, items), index_bits)
        ranked_rows, ranked_fits = device.collect_together(*ranked)
    return Candidates(ranked_rows.reshape(count, cameras), ranked_fits.reshape(count, 4))


def _take(
    device: Device, rows: Buffer, fits: Buffer, items: Buffer, index_bits: int
) -> tuple[Buffer, Buffer]:
    """The rows and the fits, in the order of the items."""
    count = items.length
    ranked_rows = device.allocate("int32", rows.length)
    ranked_fits = device.allocate("float64", fits.length)
    device.launch(
        "take_rows",
        device.team_threads(count),
        rows=rows,
        width=rows.length // count,
        items=items,
        count=count,
        index_bits=index_bits,
        taken=ranked_rows,
    )
    device.launch(
        "take_fits",
        count,
        fits=fits,
        items=items,
        count=count,
        index_bits=index_bits,
        taken=ranked_fits,
    )
    return ranked_rows, ranked_fits


def _edges_by_ray(device: Device, rows: Buffer, rays: int) -> tuple[Buffer, Buffer]:
    """The places in ``rows`` sorted by their ray, and where each ray's begin."""
    items = device.buffer("items", "uint64", rows.length)
    starts = device.buffer("starts", "int64", rays + 2)
    device.launch("code_edges", rows.length, rows=rows, count=rows.length, items=items)
    edges = device.sort(items, 32, 32 + rays.bit_length())
    device.launch(
        "find_starts", rows.length, items=edges, count=rows.length, keys=rays + 1, starts=starts
    )
    return edges, starts


def by_votes(device: Device, ranked: Array, rays: int) -> Array:
    """Order the candidates by their rays' votes, as ``Backend.by_votes`` describes."""
    count, cameras = ranked.shape
    rows = device.upload(ranked)
    edges, starts = _edges_by_ray(device, rows, rays)
    items = device.allocate("uint64", count)
    device.launch(
        "count_votes",
        count,
        rows=rows,
        count=count,
        cameras=cameras,
        edges=edges,
        starts=starts,
        items=items,
    )
    items = device.sort(items, 32, 32 + cameras.bit_length())
    return device.read(items).astype(np.uint32).astype(np.int64)


def propagate(
    device: Device, given: Array, odds: Array, messages: Array, rays: int, rounds: int
) -> tuple[Array, Array]:
    """Pass beliefs between candidates and rays, as ``Backend.propagate`` describes."""
    count, cameras = given.shape
    rows = device.upload(given)
    weights = device.upload(odds)
    edges, starts = _edges_by_ray(device, rows, rays)
    latest = device.allocate("float64", rows.length)
    beliefs = device.allocate("float64", count)
    device.copy(device.upload(messages), latest)
    sums = device.buffer("sums", "float64", 2 * rays)
    for done in range(rounds):
        device.launch(
            "sum_messages", rays, messages=latest, edges=edges, starts=starts, rays=rays, sums=sums
        )
        device.launch(
            "update_messages",
            count,
            rows=rows,
            odds=weights,
            count=count,
            cameras=cameras,
            sums=sums,
            messages=latest,
            beliefs=beliefs,
        )
        if (done + 1) % (EDGES_PER_FLUSH // rows.length + 1) == 0:
            device.flush()
    return device.collect(latest).reshape(count, cameras), device.collect(beliefs)
