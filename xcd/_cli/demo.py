"""`xcd demo`."""

import shlex
import time
from pathlib import Path

import click

import xcd
from xcd._cli.running import running
from xcd._cli.simulate import check_output_folder

STORE, PICTURE = "changes.zarr", "changes.png"


@click.command("demo")
@click.argument("folder", metavar="[DIR]", default="xcd-demo")
@click.option("--overwrite", is_flag=True, help="Replace an earlier demo's files.")
def command(folder: str, overwrite: bool) -> None:
    """Plant changes in a real scene, find them and draw the result.

    Needs no network. The files go in DIR, by default xcd-demo.
    """
    started = time.perf_counter()
    from xcd._files.pair import FILES, write_pair
    from xcd._files.store import open_result
    from xcd._files.store_folder import Folder
    from xcd._files.store_target import check_target
    from xcd._sample import CREDIT
    from xcd._show.demo import draw_demo

    out = Path(folder)
    check_output_folder(folder, (*FILES, PICTURE), overwrite, [])
    check_target(Folder(out / STORE), overwrite)
    with running() as step:
        step("Planting changes")
        pair = xcd.simulate(regions=6, size=(10, 22))
        write_pair(pair, out)
        step("Detecting changes")
        hr, lr = xcd.open_image(out / "hr.tif"), xcd.open_image(out / "lr.tif")
        xcd.save(xcd.detect(hr, lr), out / STORE, overwrite=overwrite)
        changes = open_result(out / STORE)
        measures = xcd.evaluate(changes, pair.truth)
        step("Drawing")
        draw_demo(hr, lr, pair.truth, changes["hr"].to_dataset(), CREDIT).savefig(out / PICTURE)

    click.echo(
        f"Planted 6 changes between a {len(hr)}-band image and a {len(lr)}-band one "
        f"{hr.sizes['y'] // lr.sizes['y']} times coarser.\n"
        f"AUC {float(measures.auc):.3f}. The map flags {float(measures.recall):.0%} of the changed "
        f"pixels and {float(measures.false_alarm_rate):.1%} of the others.\n"
        f"Wrote {out / STORE} and {out / PICTURE} in {time.perf_counter() - started:.1f} s."
    )
    words = ("xcd", "detect", out / "hr.tif", out / "lr.tif", "-o", "changes.zarr")
    click.echo(f"To do the same yourself: {shlex.join(map(str, words))}")
