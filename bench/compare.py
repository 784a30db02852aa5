"""streamopt beside a bare scan and beside its peers, as whole processes on the same files.

    pip install ".[bench]"
    python bench/compare.py [SECTION...] [--anomalies FILE.npz...] [--chart docs/speed.svg]

It prints Markdown tables. The peers need up to 12 GB of memory, and the inputs 18 GB of disk.
"""

import argparse
import sys

import inputs
import numpy as np
from chart import draw_chart
from inputs import FOLDER, row_groups
from measuring import fastest, heading, learnt, ours, peer, radius, show, svm_quality, timed

import streamopt

MODEL = FOLDER / "model"
# Each peer's setting is the loosest tried that came within 1e-4 of the optimum, or else its best.
DENSE_PEERS = {
    "NumPy Newton, in memory": ("numpy_svm", 1e-2),
    "SGDClassifier.partial_fit": ("sgd", 0.003),
    "LinearSVC": ("linear_svc", 1e-3),
    "liblinear-multicore": ("liblinear_multicore", 1e-3),
    "Snap ML": ("snap_ml", 5e-4),
    "Spark LinearSVC (hinge)": ("spark", 100),
}
TEXT_PEERS = {
    "LinearSVC": ("linear_svc", 0.1),
    "liblinear-multicore": ("liblinear_multicore", 0.1),
    "Snap ML": ("snap_ml", 1e-3),
    "Vowpal Wabbit (hinge)": ("vowpal_wabbit", 3),
}


def scans(args):
    heading("Time in bare scans", "Input", "Task", "Passes", "Peak MiB", "Seconds", "Bare scan", "Ratio")
    shapes = [(2_000_000, 128, False), (2_000_000, 128, True), (8_000_000, 32, False), (500_000, 512, False)]
    for rows, dim, flat in shapes:
        path = inputs.embeddings(rows, dim, flat)
        tasks = {
            "ball": ours("ball", path, "--exclude", "y"),
            "L2-SVM": ours("svm", path, "--label", "y", "-o", MODEL),
            "predict": ours("predict", MODEL, path, "-o", FOLDER / "scores.parquet"),
        }
        _in_scans(f"{rows:,} × {dim}{', flat columns' * flat}", path, tasks, args.repeats)
    path = inputs.fashion()
    tasks = {
        "ball": ours("ball", path, "--features", "x"),
        "L2-SVM, shirt": ours("svm", path, "--features", "x", "--label", "shirt"),
    }
    _in_scans("Fashion-MNIST", path, tasks, args.repeats)


def _in_scans(name, path, tasks, repeats):
    scan, *timings = fastest([peer("bare_scan", path), *tasks.values()], repeats)
    for task, run in zip(tasks, timings, strict=True):
        passes = run.summary.get("usage", {"passes": 1})["passes"]
        show(
            name,
            task,
            passes,
            f"{run.mib:.0f}",
            f"{run.seconds:.2f}",
            f"{scan.seconds:.2f}",
            f"{run.seconds / scan.seconds:.2f}",
        )


def scaling(args):
    heading("Scaling", "Comparison", "Task", "Seconds", "Ratio", "Peak MiB")

    def compare(name, task, first, second, repeats=args.repeats):
        a, b = fastest([first, second], repeats)
        show(
            name, task, f"{a.seconds:.2f}, {b.seconds:.2f}", f"{a.seconds / b.seconds:.2f}", f"{a.mib:.0f}, {b.mib:.0f}"
        )

    tiny, usual, large = (inputs.embeddings(rows) for rows in (1000, 2_000_000, 20_000_000))
    for task, (verb, *options) in {"ball": ("ball", "--exclude", "y"), "L2-SVM": ("svm", "--label", "y")}.items():
        imports = [sys.executable, "-c", "import numpy, pyarrow.parquet"]
        compare(
            "1,000 rows, importing numpy and pyarrow.parquet",
            task,
            ours(verb, tiny, *options),
            imports,
            5 * args.repeats,
        )
        compare("one worker, two workers", task, *(ours(verb, usual, *options, "--workers", count) for count in (1, 2)))
        compare("20M rows, 2M rows", task, ours(verb, large, *options), ours(verb, usual, *options), 2)


def _classifiers(title, path, peers, args, *options, memory="256MiB"):
    heading(title, "Solver", "Seconds", "Times ours", "Peak MiB", "Above the optimum", "Accuracy")
    (mine,) = fastest([ours("svm", path, "--label", "y", *options, "-o", MODEL, memory=memory)], args.repeats)
    optimum = streamopt.svm(path, label="y", features="x", tol=1e-7).lower
    timings = {f"streamopt, {mine.summary['usage']['passes']} passes": (mine, "model")}
    for label, (name, setting) in peers.items():
        try:
            timings[label] = fastest([peer(name, path, setting)], min(2, args.repeats))[0], name
        except RuntimeError as error:
            print(f"{label}: {error}", file=sys.stderr)
    for label, (run, name) in timings.items():
        objective, accuracy = svm_quality(path, **learnt(name))
        excess = "another loss" if "(hinge)" in label else f"{objective / optimum - 1:.0e}"
        show(
            label,
            f"{run.seconds:.1f}",
            f"{run.seconds / mine.seconds:.1f}",
            f"{run.mib:,.0f}",
            excess,
            f"{accuracy:.2%}",
        )
    return {label: run for label, (run, _) in timings.items()}


def dense(args):
    timings = _classifiers("L2-SVM, 2,000,000 × 128", inputs.embeddings(), DENSE_PEERS, args)
    if args.chart:
        bars = {label.split(",")[0]: (run.seconds, run.mib) for label, run in timings.items()}
        draw_chart(args.chart, "Training a linear SVM on a 1 GB Parquet file, 2 cores", bars)


def ball(args):
    path = inputs.embeddings()
    heading("Ball, 2,000,000 × 128", "Solver", "Seconds", "Peak MiB", "Radius")
    timings = fastest([ours("ball", path, "--exclude", "y", "-o", MODEL), peer("numpy_ball", path, 1e-4)], args.repeats)
    for label, name, run in zip(
        ("streamopt", "NumPy Frank–Wolfe, in memory"), ("model", "numpy_ball"), timings, strict=True
    ):
        show(label, f"{run.seconds:.1f}", f"{run.mib:,.0f}", f"{radius(path, **learnt(name)):.6f}")


def fashion(args):
    peers = {"LinearSVC": ("linear_svc", 1e-4)}
    _classifiers(
        "L2-SVM, Fashion-MNIST, ten classes, 512 MiB", inputs.fashion(), peers, args, "--features", "x", memory="512MiB"
    )


def text(args):
    path = inputs.text()
    _write_for_vowpal_wabbit(path)
    _classifiers("L2-SVM, text, 1,000,000 × 2^20, sorted by label", path, TEXT_PEERS, args)


def _write_for_vowpal_wabbit(path):
    target, lines = path.with_name(path.name + ".vw"), []
    if not target.exists():
        for matrix, labels in row_groups(path):
            pairs = [f"{j}:{value:.4f}" for j, value in zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True)]
            spans = zip(labels.tolist(), matrix.indptr[:-1], matrix.indptr[1:], strict=True)
            lines += [f"{2 * label - 1} | {' '.join(pairs[start:stop])}\n" for label, start, stop in spans]
        with target.open("w") as file:
            file.writelines(lines[place] for place in np.random.default_rng(0).permutation(len(lines)))


def _kernel_scores(matrix, gamma, vectors, weights, intercept):
    from sklearn.metrics.pairwise import rbf_kernel

    pieces = np.array_split(matrix, len(matrix) // 2000 + 1)
    return np.concatenate([rbf_kernel(piece, vectors, gamma=float(gamma)) @ weights for piece in pieces]) + intercept


def svdd(args):
    from sklearn.metrics import roc_auc_score

    title = "SVDD, Gaussian γ = 0.1, ν = 0.01"
    heading(title, "Input", "Solver", "Seconds", "Peak MiB", "Flagged", "Also by OneClassSVM", "ROC AUC")
    options = ["--features", "x", "--kernel", "gaussian", "--gamma", "0.1", "--nu", "0.01", "-o", MODEL]
    for path in map(inputs.anomalies, args.anomalies):
        matrix, marks = map(np.concatenate, zip(*row_groups(path), strict=True))
        runs = {}
        for tol in ("1e-4", "1e-5"):
            (run,) = fastest([ours("ball", path, *options, "--tol", tol)], args.repeats)
            model = streamopt.load(MODEL).model
            runs[f"streamopt, `--tol {tol}`"] = run, np.array(model.transform(matrix)["distance"]) - model.radius
        run = timed(peer("one_class_svm", path, "0.1,0.01"))
        runs["OneClassSVM"] = run, (theirs := -_kernel_scores(matrix, 0.1, **learnt("one_class_svm")))
        for label, (run, excess) in runs.items():
            counts, area = (np.sum(excess > 0), np.sum((excess > 0) & (theirs > 0))), roc_auc_score(marks, excess)
            show(path.stem, label, f"{run.seconds:.1f}", f"{run.mib:,.0f}", *counts, f"{area:.4f}")


def kernel_svm(args):
    path = inputs.fashion(only=(0, 6))
    heading(
        "Gaussian SVM, Fashion-MNIST T-shirts and shirts", "Solver", "Seconds", "Peak MiB", "Support rows", "Accuracy"
    )
    line = ours("svm", path, "--features", "x", "--label", "y", "--kernel", "gaussian", "-o", MODEL, memory="1GiB")
    mine, theirs = fastest([line, peer("svc", path)], 1)
    matrix, kinds = map(np.concatenate, zip(*row_groups(path), strict=True))
    model, other = streamopt.load(MODEL).model, learnt("svc")
    rows = [("streamopt, 1 GiB", mine, model.support_vectors, np.array(model.transform(matrix)["score"]))]
    for label, run, vectors, scores in [
        *rows,
        ("SVC (hinge)", theirs, other["vectors"], _kernel_scores(matrix, **other)),
    ]:
        show(
            label, f"{run.seconds:.1f}", f"{run.mib:,.0f}", len(vectors), f"{np.mean((scores > 0) == (kinds == 6)):.2%}"
        )


SECTIONS = {section.__name__: section for section in (scans, scaling, dense, ball, fashion, text, svdd, kernel_svm)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"any of {', '.join(SECTIONS)} (all)")
    parser.add_argument("--repeats", type=int, default=3, help="timings of which the best is kept; fewer for peers")
    parser.add_argument("--anomalies", nargs="+", default=[], metavar="FILE.npz", help="ADBench files for `svdd`")
    parser.add_argument("--chart", metavar="FILE.svg", help="draw the `dense` section")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"no section {', '.join(unknown)}")
    for chosen in arguments.sections or SECTIONS:
        SECTIONS[chosen](arguments)
