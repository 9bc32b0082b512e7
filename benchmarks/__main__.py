"""Run benchmarks, each in a process of its own, and record the results with the hardware."""

import argparse
import importlib
import importlib.metadata
import json
import multiprocessing
import os
import platform
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

BENCHMARKS = {
    "schedules": "splitting",
    "lcp": "small",
    "cournot": "small",
    "straggler": "small",
    "uneven": "small",
    "slow_few": "small",
    "polish": "small",
    "batch_size": "small",
    "qp_layer": "layers",
    "cournot_gradient": "layers",
    "many_rows": "many_rows",
    "control_loop": "many_rows",
    "exported_loop": "kernels",
    "registers": "kernels",
    "planted": "planted",
    "planted_slopes": "planted_slopes",
    "differential": "rewrites",
    "kernel_differential": "rewrites",
    "compilation": "rewrites",
    "leak": "memory",
    "many_problems": "memory",
    "first_calls": "first_calls",
    "maros_meszaros": "public",
    "large_qps": "sparse",
    "lanes": "sparse",
    "contact": "models",
    "families": "models",
    "kinked": "kinked",
    "kinked_growth": "kinked",
    "kinked_batch": "kinked",
    "traffic": "roads",
    "toll_gradient": "roads",
    "scenarios": "roads",
    "systems": "systems",
    "obstacle": "large",
    "sparse_obstacle": "large",
    "sun": "large",
    "matrix_game": "large",
    "crossover": "large",
    "step_cost": "first_order",
    "evaluations": "first_order",
    "finite_sum": "learning",
    "noisy_game": "learning",
    "experiment": "learning",
    "confidence": "learning",
    "mirror": "learning",
    "poker": "learning",
    "logit": "learning",
    "monotone_layer": "layers",
    "loose_gradient": "layers",
    "large_nl": "files",
    "affine_function": "structure",
    "dense_lanes": "structure",
    "obstacle_3d": "structure",
    "macmpec": "leaders",
    "macmpec_starts": "leaders",
    "stackelberg": "leaders",
    "long_lanes": "leaders",
    "bimatrix": "searches",
    "many_players": "searches",
    "bratu": "searches",
    "cores": "sweeps",
    "fixed_cost": "sweeps",
    "overhead": "sweeps",
    "million": "sweeps",
}
ON_ONE_CORE = {"lanes", "dense_lanes", "many_rows", "control_loop"}  # as their peers are
PACKAGES = (
    "jaxvi",
    "jax",
    "jaxlib",
    "numpy",
    "scipy",
    "numba",
    "quantecon",
    "optimistix",
    "qpax",
    "moreau",
    "piqp",
    "casadi",
    "cvxpy",
    "clarabel",
    "pytraf",
    "pygambit",
    "nashpy",
    "daqp",
    "qdldl",
)


def _run(name: str, quick: bool, dtype: str) -> dict[str, Any]:
    # Before the libraries count the cores: threads that share one would spin in turns.
    if name in ON_ONE_CORE and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    from benchmarks.harness import Settings, Skipped, peak_gigabytes

    jax.config.update("jax_enable_x64", dtype == "float64")
    benchmark = getattr(importlib.import_module(f"benchmarks.{BENCHMARKS[name]}"), name)
    print(f"{name}: {benchmark.__doc__.splitlines()[0]}", flush=True)
    rows = []
    try:
        for row in benchmark(Settings(quick, dtype)):
            rows.append({key: v.item() if hasattr(v, "item") else v for key, v in row.items()})
            shown = (
                f"{k}={v:.3g}" if isinstance(v, float) else f"{k}={v}" for k, v in rows[-1].items()
            )
            print("  " + "  ".join(shown), flush=True)
    except Skipped as reason:
        print(f"  note: skipped, since {reason}")
        return {"skipped": str(reason)}
    print(f"  peak memory: {peak_gigabytes():.2f} GB", flush=True)
    devices = [device.device_kind for device in jax.devices()]
    return {"rows": rows, "peak_gigabytes": peak_gigabytes(), "devices": devices}


def machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    models = (
        [line for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    installed = {d.name.lower(): d.version for d in importlib.metadata.distributions()}
    return {
        "processor": models[0].partition(": ")[2] if models else platform.processor(),
        "cores": os.cpu_count(),
        "system": platform.platform(),
        "python": platform.python_version(),
        "versions": {name: installed.get(name) for name in PACKAGES},
    }


def _draw(rows: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    ax = Figure(layout="constrained").subplots()
    for way in ("sweep", "vmap"):
        ax.loglog(
            [r["batch"] for r in rows], [r["batch"] / r[f"{way}_s"] for r in rows], "o-", label=way
        )
    ax.set(xlabel="batch size", ylabel="LCPs of size 16 a second")
    ax.legend()
    ax.figure.savefig(path, dpi=120)
    print(f"drew {path}")


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that all runs")
    parser.add_argument("--device", choices=["cpu", "gpu", "tpu"], help="by default JAX's choice")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument(
        "--json", type=Path, default=Path("benchmark-results.json"), help="a picture goes beside it"
    )
    args = parser.parse_args()
    if unknown := set(args.names) - set(BENCHMARKS):
        parser.error(f"unknown benchmarks {sorted(unknown)}; choose from {list(BENCHMARKS)}")
    if args.device:
        os.environ["JAX_PLATFORM_NAME"] = args.device
    results: dict[str, Any] = {}
    report = {"machine": machine(), "quick": args.quick, "dtype": args.dtype, "results": results}
    args.json.parent.mkdir(parents=True, exist_ok=True)
    run = importlib.import_module(
        "benchmarks.__main__"
    )._run  # under a name that a child can import
    for name in args.names or BENCHMARKS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            try:
                results[name] = pool.submit(run, name, args.quick, args.dtype).result()
            except Exception as error:  # one failure must not cost the others' results
                print(f"  {name} failed: {error!r}\n{error.__cause__ or ''}", file=sys.stderr)
                results[name] = {"error": repr(error)}
        args.json.write_text(json.dumps(report, indent=1))
    if rows := results.get("batch_size", {}).get("rows"):
        _draw(rows, args.json.with_suffix(".png"))
    return any("error" in result for result in results.values())


if __name__ == "__main__":
    sys.exit(main())
