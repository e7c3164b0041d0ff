"""Store objects of every public class, and what they give, for `test_released.py`.

Run it once for each release, with that release and all extras installed:

    python tests/stored/store.py tests/stored/COMMIT.pickle.xz

A regular expression after the file's name selects cases by their names.
A case that the release does not offer is printed and left out.
"""

import lzma
import os
import pickle
import re
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from results import backdate, plain, questions
from scipy.signal import lfilter

import geomstats_splines as splines
from geomstats_splines import io

sys.path.append(str(Path(__file__).parents[1]))

import sample_files as files
from space_cases import CASES, FAST

SPACES = CASES | FAST
TIMES = np.linspace(0, 1, 16)
QUERIES = np.array([0.1, 0.47, 1.05])
NAMES = ("hip", "knee", "toe")
POINTS = np.random.default_rng(0).integers(1, 900, size=(4, 3, 3)) / 4
POINTS[2, 1] = np.nan
SCORES = np.random.default_rng(1).integers(50, 99, size=(4, 3)) / 100


def fitted(model, times, points, queries=QUERIES, **options):
    return model.fit(times, points, **options), queries, times, points


def spline(name, change=None, times=TIMES, fit=None, **options):
    points = SPACES[name].curve(times, noise=0.03)
    if change:
        change(points, times)
    model = splines.UnwrappingSplineRegressor(SPACES[name].make(), **options)
    return fitted(model, times, points, **(fit or {}))


def dated(**options):
    days = np.datetime64("2024-03-01") + np.arange(16) * np.timedelta64(1, "D")
    model = splines.UnwrappingSplineRegressor(CASES["sphere"].make(), **options)
    return fitted(model, days, CASES["sphere"].curve(TIMES, 0.03), days[2:5])


def spike(points, times):
    points[7] = points[0]


def hide(points, times):
    points[3:6, 1] = points[9] = np.nan


def burst(points, times):
    points[:, 0] += np.exp(-(((times - 0.5) / 0.04) ** 2))


def drift(points, times):
    white = np.random.default_rng(0).normal(0, 0.1, points.shape)
    points += lfilter([1], [1, -0.7], white, axis=0)


def jump(points, times):
    points[times > 0.6] += 1


def sized():
    shape_model = splines.UnwrappingSplineRegressor(splines.KendallShapeSpace(5, 3))
    points = CASES["size-and-shape"].curve(TIMES, 0.03)
    return fitted(splines.SizedShapeRegressor(shape_model), TIMES, points)


def walk(n_frames=40, k_landmarks=6, seed=0):
    from geomstats_splines.datasets import make_walker

    times, points, _ = make_walker(random_state=seed)
    return times[:n_frames], points[:n_frames, :k_landmarks]


def motion(change=None, fit=None, **options):
    times, points = walk()
    if change:
        change(points, times)
    model = splines.MotionRegressor(**options)
    return fitted(model, times, points, times[[3, 17]] + 0.001, **(fit or {}))


def swap(points, times):
    points[20:26, [1, 3]] = points[20:26, [3, 1]]
    points[9, 2] += points.std()


def study(name, **options):
    if name == "motion":
        return splines.MotionRegressor(), [walk(20, 2, seed) for seed in range(4)]
    space = SPACES["kendall 3d" if name == "sized" else name].make()
    model = splines.UnwrappingSplineRegressor(space, **options)
    curves = [
        (
            TIMES,
            SPACES["size-and-shape" if name == "sized" else name].curve(TIMES, 0.1, seed),
        )
        for seed in range(4)
    ]
    return splines.SizedShapeRegressor(model) if name == "sized" else model, curves


def modes(name, **options):
    model, curves = study(name, **options)
    pca = splines.TrajectoryPCA(model, 2, normalize_time=name == "motion")
    return pca.fit(curves), QUERIES[:2], curves[:1]


def comparison(name, **options):
    model, curves = study(name, **options)
    result = splines.compare_groups(model, curves, list("aabb"), random_state=0)
    return result, result.times[1:3]


def population(name, **options):
    subjects = np.tile(np.arange(8), 3)
    times = np.sort(np.random.default_rng(0).random(len(subjects)))
    points = SPACES["size-and-shape" if name == "sized" else name].curve(times, 0.05)
    model = splines.MixedSplineRegressor(study(name, df=4)[0], **options)
    model.fit(times, points, subjects, {"sex": np.where(subjects % 2, "m", "f")})
    return model, QUERIES[:2], times[:2], points[:2]


def cross_section():
    times = np.random.default_rng(0).random(24)
    model = splines.MixedSplineRegressor(study("sphere", df=4)[0])
    points = SPACES["sphere"].curve(times, 0.05)
    model.fit(times, points, covariates={"sex": ["m", "f"] * 12})
    return model, QUERIES[:2], times[:2], points[:2]


def warping():
    model, curves = study("sphere", df=5)
    return splines.TimeWarping(model).fit(curves), QUERIES[:2], curves[:1]


def warped_comparison():
    model, curves = study("sphere", df=5)
    result = splines.compare_groups(model, curves, list("aabb"), random_state=0, warp=True)
    return result, result.times[1:3]


def states():
    times = np.arange(80.0)
    points = CASES["sphere"].curve(times // 20 % 2 / 2, 0.03)
    model = splines.StateSegmenter(CASES["sphere"].make(), random_state=0)
    return model.fit(times, points), times[10:50], points[10:50]


def bonded():
    from geomstats_splines.datasets import load_peptide

    times, points = load_peptide()
    spline = splines.UnwrappingSplineRegressor(splines.SizeAndShapeSpace(10, 3), df=6)
    model = splines.BondedShapeRegressor(spline)
    return fitted(model, times, points[:, :10], times[[3, 17]] + 0.3)


def covariance(window):
    times = np.linspace(0, 1, 60)
    signal = np.random.default_rng(0).normal(size=(60, window, 2))
    signal *= 1 + times[:, None, None]
    samples = np.einsum("nwi,nwj->nij", signal, signal) / window
    model = splines.CovarianceRegressor()
    return fitted(model, times, samples if window > 1 else signal[:, 0])


def components(function, name):
    return (getattr(splines, function)(spline(name)[0], 2),)


def path(name):
    case = SPACES[name]
    curve = splines.PiecewiseGeodesic(case.make(), TIMES[::5], case.curve(TIMES[::5]))
    return curve, QUERIES[:2], case.curve(QUERIES[:2], 0.1)


def space(name, part=lambda space: space):
    return part(CASES[name].make()), *CASES[name].curve([0, 0.3])


def stepped(space):
    space.equip_with_metric(type(space.metric), n_steps=3, step="rk2")
    return space


def read(name, content, kind="landmarks", **options):
    if callable(content):
        content(name)
    else:
        Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    backdate(name)
    again = {key: options[key] for key in options.keys() & {"individual", "topology"}}
    return getattr(io, f"read_{kind}")(name, **options), Path(name).suffix, again


def table(header, *columns):
    rows = np.column_stack(columns).tolist()
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def workbook(name):
    import openpyxl

    book = openpyxl.Workbook()
    for row in [["time", "a_x", "a_y", "b_x", "b_y", "sum"], [0, 1, 2, 3, 4, "=B2+C2"]]:
        book.active.append(row)
    book.active.append([1, 5, 6.5, 7, 8, "=B3+C3"])
    book.save(name)


def sleap(name):
    import h5py

    with h5py.File(name, "w") as file:
        file["tracks"] = np.stack([POINTS[..., :2].T, POINTS[..., 1:].T])
        file["point_scores"] = np.stack([SCORES.T] * 2)
        file["node_names"], file["track_names"] = np.array(NAMES, "S"), [b"a", b"b"]
        file["edge_inds"], file["track_occupancy"] = [[0, 1]], np.ones((4, 2), "u1")


def deeplabcut(name):
    import h5py

    columns = [("net", part, axis) for part in NAMES for axis in ("x", "y", "likelihood")]
    rows = np.zeros(4, [("index", "i8"), ("values_block_0", "f8", (9,))])
    rows["index"] = range(4)
    rows["values_block_0"] = np.dstack([POINTS[..., :2], SCORES]).reshape(4, -1)
    with h5py.File(name, "w") as file:
        group = file.create_group("df_with_missing")
        group.attrs["pandas_type"] = np.bytes_("frame_table")
        group.attrs["table_type"] = np.bytes_("appendable_frame")
        group["table"] = rows
        group["table"].attrs["values_block_0_kind"] = np.bytes_(pickle.dumps(columns, 0))


def molecule(name):
    import MDAnalysis

    universe = MDAnalysis.Universe.empty(3, trajectory=True)
    universe.add_TopologyAttr("names", ["N", "CA", "C"])
    universe.add_TopologyAttr("resnames", ["ALA"])
    universe.add_TopologyAttr("resids", [1])
    universe.dimensions = [30, 30, 30, 90, 90, 90]
    with MDAnalysis.Writer(name, 3, multiframe=True) as writer:
        for frame, points in enumerate(np.nan_to_num(POINTS) / 100):
            universe.atoms.positions, universe.trajectory.ts.time = points, 2.0 * frame
            writer.write(universe.atoms)
    universe.atoms.write("top.gro")


def cases():
    left_out = {"own class", "large sphere", "large hyperboloid", "carried product"}
    for name in SPACES.keys() - left_out:
        yield f"spline on {name}", partial(spline, name, smoothing=1e-3)
    long = np.linspace(0, 1, 80)
    variants = {
        "plain": partial(spline, "sphere"),
        "plain shapes": partial(spline, "kendall 3d"),
        "linear": partial(spline, "sphere", spline="linear"),
        "geodesic": partial(spline, "so3", spline="geodesic"),
        "quintic": partial(spline, "sphere", spline="quintic"),
        "gcv": partial(spline, "sphere", smoothing="gcv"),
        "refit": partial(
            spline, "sphere", smoothing="refit", smoothing_candidates=[1e-4, 1]
        ),
        "blocks": partial(spline, "sphere", times=long, smoothing="blocks"),
        "df": partial(spline, "sphere", df=4),
        "knots": partial(spline, "kendall 2d", knots=4),
        "adaptive": partial(spline, "euclidean", burst, long, adaptive=True),
        "adaptive shapes": partial(spline, "kendall 2d", times=long[::2], adaptive=True),
        "adaptive product": partial(spline, "mixed product", adaptive=True),
        "adaptive poses": partial(spline, "se3", adaptive=True),
        "robust": partial(spline, "sphere", spike, loss="robust"),
        "robust shapes": partial(spline, "kendall 3d", spike, loss="robust"),
        "periodic": partial(spline, "sphere", period=1.5),
        "periodic shapes": partial(spline, "kendall 3d", period=1.5),
        "groups": partial(spline, "sphere", fit={"groups": np.arange(16) % 4}),
        "weights": partial(spline, "sphere", fit={"weights": np.arange(16) % 3}),
        "ties": partial(spline, "sphere", times=np.round(TIMES, 1)[::-1]),
        "hidden landmarks": partial(spline, "kendall 3d", hide, missing="omit"),
        "dates": dated,
        "periodic dates": partial(dated, period="20D"),
        "unfitted": lambda: (
            splines.UnwrappingSplineRegressor(CASES["sphere"].make(), df=3),
            *[None] * 3,
        ),
        "sized": sized,
        "auto": partial(spline, "euclidean", drift, long, smoothing="auto"),
        "auto, adaptive": partial(
            spline, "euclidean", drift, long, smoothing="auto", adaptive=True
        ),
        "tension": partial(spline, "sphere", times=TIMES**3, spline="tension"),
        "long gaps": partial(spline, "sphere", times=TIMES**3, max_gap=0.15),
        "cutoff": partial(spline, "sphere", cutoff=2.0),
        "given breaks": partial(spline, "sphere", breaks=[0.5]),
        "found breaks": partial(spline, "euclidean", jump, long, breaks="auto"),
        "free knots": partial(spline, "sphere", times=long, spline="linear", knots="auto"),
        "replicates": partial(spline, "sphere", times=np.repeat(TIMES, 3)),
        "periodic tension": partial(spline, "sphere", spline="tension", period=1.5),
    }
    yield from ((f"spline, {name}", make) for name, make in variants.items())

    confidence = np.random.default_rng(0).uniform(0.2, 1, size=(40, 6))
    yield "motion", motion
    yield "motion, not rigid", partial(motion, rigid=False, smoothing_factor=4)
    yield "motion, robust", partial(motion, swap, loss="robust")
    yield "motion, gaps", partial(motion, hide, missing="omit")
    yield "motion, confidences", partial(motion, fit={"weights": confidence})
    yield "motion, correlated", partial(motion, correlation=0.5)
    yield "motion, cutoff", partial(motion, cutoff=6.0)
    yield "states", states
    yield "bonds", bonded
    yield "covariance of a signal", partial(covariance, 1)
    yield "covariance of windows", partial(covariance, 10)
    yield "warping", warping
    yield "comparison with warping", warped_comparison
    yield "population of specimens", cross_section
    for name in ("sphere", "kendall 3d", "sized"):
        yield f"population of {name}", partial(population, name)
    yield "population with paces", partial(population, "sphere", pace=True)
    yield "modes of sized shapes", partial(modes, "sized")
    yield "comparison of shapes", partial(comparison, "kendall 2d")
    for kind in (modes, comparison):
        for name in ("sphere", "motion"):
            yield f"{kind.__name__} of {name}", partial(kind, name)
        yield f"{kind.__name__} of cycles", partial(kind, "sphere", period=1.5)
    for function in ("tangent_pca", "unrolled_pca"):
        yield function, partial(components, function, "kendall 3d")
    for name in (
        "sphere",
        "so3",
        "rotation vectors",
        "spd affine",
        "poincare ball",
        "euclidean",
        "se3",
        "product",
        "kendall 3d",
        "size-and-shape",
    ):
        yield f"path on {name}", partial(path, name)
    for name in ("kendall 2d", "kendall 3d", "size-and-shape"):
        yield f"space of {name}", partial(space, name)
        yield f"space of {name}, fixed steps", partial(space, name, stepped)
        yield f"metric of {name}", partial(space, name, lambda space: space.metric)

    flat, seconds = POINTS[..., :2], np.arange(4) / 2
    turns = np.array([[0, 0, 0, 1], [0, 0.6, 0, 0.8], [0, 0.8, 0, 0.6], [0, 1, 0, 0]])
    places = POINTS[:, 0]
    wide = "time," + ",".join(f"{name}_{axis}" for name in NAMES for axis in "xyz")
    landmarks = {
        "wide.csv": table(wide + ",load", seconds, POINTS.reshape(4, -1), SCORES[:, 0]),
        "long.tsv": "time\tsubject\tlandmark\tx\ty\n"
        + "".join(
            f"{t}\tAnn\t{n}\t{t}.5\t{k}\n" for t in (1, 2) for k, n in enumerate(NAMES)
        ),
        "dates.csv": "date;a_x;a_y;b_x;b_y\r\n"
        "2024-03-01;1,5;2;3;4\r\n2024-03-04;5;6;7;8,25\r\n",
        "archive.npz": partial(np.savez, times=seconds, points=POINTS, mass=[1, 2, 3]),
        "walk.trc": files.trc(POINTS, NAMES),
        "vicon.csv": files.vicon(POINTS, NAMES),
        "deeplabcut.csv": files.deeplabcut(flat, SCORES, NAMES),
        "sleap.csv": files.sleap(flat, SCORES, NAMES, ["a"] * 4, range(4)),
        "anipose.csv": files.anipose(POINTS, SCORES, NAMES),
        "skulls.tps": files.tps(flat, [0.5] * 4),
        "walk.c3d": files.c3d(POINTS, NAMES, analog=np.ones((4, 2))),
        "book.xlsx": workbook,
        "deeplabcut.h5": deeplabcut,
        "frames.pdb": molecule,
    }
    tracks = {
        "buoy.csv": table("time,lat,lon,battery", seconds, places / 4),
        "turns.csv": table("time,qx,qy,qz,qw", seconds, turns),
        "poses.tum": files.tum(seconds, places, turns),
        "directions.npz": partial(np.savez, times=seconds[:3], points=np.eye(3)),
    }
    yield from ((name, partial(read, name, each)) for name, each in landmarks.items())
    yield from ((name, partial(read, name, each, "track")) for name, each in tracks.items())
    yield "sleap.h5", partial(read, "sleap.h5", sleap, individual="b")
    yield "run.xtc", partial(read, "run.xtc", molecule, topology="top.gro")
    pair = files.deeplabcut(
        np.hstack([flat, flat + 1]), np.hstack([SCORES] * 2), NAMES, ["a", "b"]
    )
    yield "mice.csv", partial(read, "mice.csv", pair, individual="b")
    yield (
        "series",
        lambda: (io.LandmarkSeries(seconds, POINTS, NAMES, [[0, 1]]), ".npz", {}),
    )
    yield "track", lambda: (io.Track(seconds[:3], np.eye(3)), ".csv", {})


def stored(make):
    """Return one case, made in the current folder. Paths stay relative to it."""
    with mock.patch.object(Path, "resolve", lambda path: path):
        value, *arguments = make()
    inputs = {file.name: file.read_bytes() for file in Path().glob("[!.]*")}
    content, results = pickle.dumps(value, protocol=4), {}
    for name, ask in questions(value, *arguments).items():
        try:
            results[name] = plain(ask())
        except (AttributeError, TypeError, ValueError, NotImplementedError):
            continue  # The release does not offer it for this object.
    return {"pickle": content, "files": inputs, "arguments": arguments, "results": results}


def main(target, pattern=""):
    warnings.simplefilter("ignore")
    everything = {}
    for name, make in sorted(cases()):
        if not re.search(pattern, name):
            continue
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            try:
                everything[name] = stored(make)
            except (AttributeError, ImportError, TypeError, ValueError) as error:
                print(f"Left out {name}: {error}")
            os.chdir(target.parent)
    target.write_bytes(lzma.compress(pickle.dumps(everything, protocol=4)))


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), *sys.argv[2:])
