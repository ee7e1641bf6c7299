"""Fits all cameras to their labelled views, and judges them by how well their rays meet."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from ..cameras.camera import Camera, pixels_or_nan, rays_or_nan
from ..checks import Array
from ..errors import GpumatchError, warn
from .fitting import fit_camera, is_flat, misses_of
from .photograph import LabelledView, all_dots

WRONG_LABELS = 0.15  # of the distance between dots in the image: a median miss that no lens makes
POOR_FIT = 1.0  # px, RMS
ASTRAY = 0.02  # of the dots' spacing, from which a plate's move is worth a warning
FEWEST_SHARED = 12  # dots of a depth, which tell where the plate stood
OUTLINE = np.exp(2j * np.pi * np.arange(12) / 12)  # points around a dot
SAME_DOT = 6  # decimals to which two labels agree


@dataclass(eq=False)
class FittedCamera:
    """A camera, and the evidence for it. Errors are RMS pixels."""

    camera: Camera
    kind: str
    views: list[LabelledView]
    misses: list[Array]  # (n, 2) for each view
    used: list[Array]  # which of its dots are no outliers
    left_out: float  # at an inner depth, by a fit to the others; NaN with fewer than three
    meeting: float = np.nan  # from its dots to where all cameras' rays through them meet

    @property
    def error(self) -> float:
        return _rms(np.vstack(self.misses)[np.concatenate(self.used)])


def _rms(misses: Array) -> float:
    squares = (misses[np.isfinite(misses[:, 0])] ** 2).sum(axis=1)
    return float(np.sqrt(squares.mean())) if len(squares) else np.nan


def fit_rig(cameras: list[list[LabelledView]]) -> list[FittedCamera]:
    """Each camera, from its views."""
    fitted = [_fit_one(f"cam{label + 1}", views) for label, views in enumerate(cameras)]
    if len(cameras[0]) > 2 and (moved := _as_the_plate_stood(fitted)):
        fitted = [_fit_one(each.camera.name, views) for each, views in zip(fitted, moved)]
    for each, meetings in zip(fitted, _meetings(fitted)):
        each.meeting = _rms(all_dots(each.views)[1] - pixels_or_nan(each.camera, meetings))
        if (miss := np.fmax(each.error, each.meeting)) > POOR_FIT:
            warn(
                f"{each.camera.name}'s rays miss their dots by {miss:.1f} px. Check the depths, "
                "the step and the picture, and self-calibrate on the particles"
            )
    return fitted


def _fit_one(name: str, views: list[LabelledView]) -> FittedCamera:
    if len({view.size for view in views}) > 1:
        raise GpumatchError(f"the photographs of {name} differ in size")
    if is_flat(all_dots(views)[0]):
        raise GpumatchError(
            f"the dots that {name} sees lie in one plane, which gives no rays: photograph the "
            "plate at two depths or more, or give the step of its second level"
        )
    fit, used = fit_camera(*all_dots(views))
    if views[0].dot_radius:
        views = [_without_perspective(Camera(fit.model), view) for view in views]
        fit, used = fit_camera(*all_dots(views))
    misses = [misses_of(fit.model, view.places, view.pixels) for view in views]
    shares = [
        np.median(np.nan_to_num(np.linalg.norm(own, axis=1), nan=np.inf))
        / np.median(KDTree(view.pixels).query(view.pixels, [2])[0])
        for view, own in zip(views, misses)
    ]
    if max(shares) > WRONG_LABELS:
        raise GpumatchError(
            f"{views[np.argmax(shares)].photograph.name}: its dots lie {max(shares):.0%} of their "
            "spacing from where any camera would see them. Its labels or its depth are wrong: "
            "check the order of the depths, or give marks"
        )
    own_used = np.split(used, np.cumsum([len(view.points) for view in views])[:-1])
    left_out = np.nan
    if len(views) > 2:
        inner = int(np.argsort([view.points[:, 2].mean() for view in views])[len(views) // 2])
        without, _ = fit_camera(*all_dots(views[:inner] + views[inner + 1 :]))
        left_out = _rms(misses_of(without.model, *all_dots([views[inner]]))[own_used[inner]])
    camera = Camera(fit.model, name, views[0].size)
    return FittedCamera(camera, fit.kind, views, misses, own_used, left_out)


def _without_perspective(camera: Camera, view: LabelledView) -> LabelledView:
    """The centroid of a large dot's image is not the image of its centre."""
    around = view.dot_radius * np.column_stack([OUTLINE.real, OUTLINE.imag, 0 * OUTLINE.real])
    outlines = pixels_or_nan(camera, (view.points[:, None] + around).reshape(-1, 3))
    outlines = outlines.reshape(-1, len(around), 2) - pixels_or_nan(camera, view.points)[:, None]
    following = np.roll(outlines, 1, axis=1)
    areas = np.linalg.det(np.stack([outlines, following], axis=2))[..., None]
    centroids = (areas * (outlines + following)).sum(axis=1) / (3 * areas.sum(axis=1))
    return replace(view, pixels=view.pixels - np.nan_to_num(centroids), dot_radius=0)


def _meetings(fitted: list[FittedCamera]) -> list[Array]:
    """For each camera's dots, where all cameras' rays through them meet. NaN for a lone ray."""
    labels = [np.vstack([view.points for view in each.views]) for each in fitted]
    places, dots = np.unique(np.vstack(labels).round(SAME_DOT) + 0.0, axis=0, return_inverse=True)
    rows = np.split(dots.ravel(), np.cumsum(list(map(len, labels)))[:-1])
    matrices, targets = np.zeros((len(places), 3, 3)), np.zeros((len(places), 3, 1))
    for each, own in zip(fitted, rows):
        origins, directions = rays_or_nan(each.camera, all_dots(each.views)[1])
        used = np.concatenate(each.used) & np.isfinite(directions[:, 0])
        across = np.eye(3) - directions[used, :, None] * directions[used, None]
        matrices[own[used]] += across
        targets[own[used]] += across @ origins[used, :, None]
    meetings = (np.linalg.pinv(matrices) @ targets)[..., 0]
    meetings[np.einsum("nii->n", matrices) < 3] = np.nan  # each ray adds 2
    return [
        np.where(np.concatenate(each.used)[:, None], meetings[own], np.nan)
        for each, own in zip(fitted, rows)
    ]


def _as_the_plate_stood(fitted: list[FittedCamera]) -> list[list[LabelledView]] | None:
    """The views, with the plate at each depth shifted and turned to where the rays meet.

    A traverse wobbles. The cameras' fit has taken up all that is even in depth, so the frame stays.
    """
    meetings = [
        np.split(own, np.cumsum(list(map(len, each.used)))[:-1])
        for each, own in zip(fitted, _meetings(fitted))
    ]
    depths = []
    for views, met in zip(zip(*(each.views for each in fitted)), zip(*meetings)):
        seen = np.vstack(met)
        labelled, seen = (
            each[np.isfinite(seen[:, 0])] for each in (all_dots(list(views))[0], seen)
        )
        if len(seen) < FEWEST_SHARED:
            return None
        start, end = labelled.mean(axis=0), seen.mean(axis=0)
        turn, _ = Rotation.align_vectors(seen - end, labelled - start)
        depths.append(
            [
                replace(each, moves=turn.apply(each.points - start) + end - each.points)
                for each in views
            ]
        )
        spacing = np.median(KDTree(views[0].points).query(views[0].points, [2])[0])
        if (way := np.linalg.norm(end - start)) > ASTRAY * spacing:
            warn(
                f"the plate stood {way:.2g} from its given place in {views[0].photograph.name}; "
                "the fit allows for that, but depth is only as true as the given depths"
            )
    return list(map(list, zip(*depths)))
