"""`xcd calibrate`."""

import time
from typing import Any

import click

import xcd
from xcd._cli import images, options
from xcd._cli.job import job_options
from xcd._cli.running import running


@click.command("calibrate")
@click.argument("hr")
@click.argument("lr")
@options.output("A .json file for the sensor model, to pass to --model.", required=False)
@options.sensors
@options.numbers_option("--shift", "What to add to LR's y and x, in coarse pixels.", "Y,X")
@options.numbers_option("--gain", "The fine image's gain: one number, or one per band.")
@options.numbers_option("--offset", "The fine image's offset: one number, or one per band.")
@options.numbers_option("--hr-noise", "The fine image's noise variance: one, or one per band.")
@options.numbers_option("--lr-noise", "The coarse image's noise variance: one, or one per band.")
@click.option("--subspace", type=int, metavar="N", help="The number of spectral components.")
@click.option("--seed", type=int, help="Chooses the sample of the ground that is fitted.")
@job_options("hr", "lr")
def command(hr: str, lr: str, output: str | None, overwrite: bool, **keywords: Any) -> None:
    """Estimate how the two sensors relate, and say so in plain words.

    Whatever is not given is estimated from the pair.
    """
    started = time.perf_counter()
    from xcd._files.output_file import output_path

    sources = [hr, lr, *images.side_files(keywords)]
    file = None if output is None else output_path(output, overwrite, sources)
    with running(keywords.pop("scheduler"), keywords.pop("workers")) as step:
        step("Opening the images")
        pair = images.open_all({"hr": hr, "lr": lr}, keywords, keywords.pop("storage_options"))
        step("Fitting")
        model = xcd.calibrate(*pair, **options.given(keywords))
    click.echo(str(model))
    if file is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
        model.save(file, overwrite=overwrite)
        click.echo(f"Wrote {output} in {time.perf_counter() - started:.1f} s.")
