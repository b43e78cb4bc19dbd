"""`xcd evaluate`."""

import json
import math
from typing import Any

import click

import xcd
from xcd._cli import options
from xcd._cli.running import running

_TITLES = {
    "auc": "AUC",
    "distance": "Distance",
    "precision": "Precision",
    "recall": "Recall",
    "f1": "F1",
    "iou": "IoU",
    "kappa": "Kappa",
    "false_alarm_rate": "False alarms",
}


@click.command("evaluate")
@click.argument("result")
@click.argument("truth")
@click.option("--map", metavar="NAME", help="The map to judge.  [default: hr]")
@options.numbers_option("--changed", "The values of TRUTH that mean changed.")
@options.numbers_option("--unchanged", "The values of TRUTH that mean unchanged.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with the ROC curve.")
@options.cluster
@options.storage
def command(
    result: str,
    truth: str,
    as_json: bool,
    scheduler: str | None,
    workers: int | None,
    storage_options: dict[str, Any] | None,
    **keywords: Any,
) -> None:
    """Measure a result against a mask of the true changes.

    RESULT is a store or GeoTIFF from xcd detect or compare, or any raster of scores. TRUTH is coded
    0/1 (255 for unlabelled) or 0/255, unless --changed says otherwise.
    """
    from xcd._files.open import open_labels

    with running(scheduler, workers) as step:
        step("Evaluating")
        if keywords["changed"] is None and keywords["unchanged"] is None:
            mask = open_labels(truth, storage_options)
        else:  # a stated value counts even if the file declares it nodata
            mask = xcd.open_image(truth, nodata=math.nan, storage_options=storage_options)
        measures = xcd.evaluate(_open(result, storage_options), mask, **options.given(keywords))
    if as_json:
        values = {
            name: v.values.tolist() for name, v in measures.variables.items() if v.notnull().all()
        }
        click.echo(json.dumps(dict.fromkeys(measures.variables) | values))
        return
    for name, title in _TITLES.items():
        if name in measures:
            value = float(measures[name])
            click.echo(f"{title:<14}{'undefined' if math.isnan(value) else f'{value:.4f}'}")
    changed, unchanged = int(measures.changed_pixels), int(measures.unchanged_pixels)
    click.echo(f"On {changed:,} changed and {unchanged:,} unchanged pixels.")


def _open(result: str, storage_options: dict[str, Any] | None) -> Any:
    from xcd._files.open import open_labels
    from xcd._files.store import open_result, root_attributes
    from xcd._files.store_folder import Folder

    if root_attributes(Folder(result, storage_options)) is not None:
        return open_result(result, storage_options)
    raster = open_labels(result, storage_options)
    return raster.to_dataset("band") if "score" in raster["band"].values.tolist() else raster
