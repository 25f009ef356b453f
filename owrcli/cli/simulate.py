"""owr simulate"""

from typing import TYPE_CHECKING, Any

import click

from owrcli.cli import options
from owrcli.cli.terminal import running
from owrcli.cli.values import Number, whole_number
from owrcli.common import allowed

if TYPE_CHECKING:  # the command starts without numpy
    from owrcli.simulation.scenes import Scene


def _list_scenes(ctx: click.Context, _param: click.Parameter, wanted: bool) -> None:
    if wanted:
        from owrcli.simulation.scenes import SCENES

        for name, scene in SCENES.items():
            click.echo(f"{name:15} {scene.summary}")
        ctx.exit()


@click.command("simulate")
@click.argument("scene")
@click.option("-o", "--output", metavar="DIR", required=True, help="The folder to write into.")
@click.option(
    "--list",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list_scenes,
    help="Describe the scenes and stop.",
)
@click.option("--seed", type=click.IntRange(0), default=1, metavar="N", help="[default: 1]")
@click.option(
    "--site-seed",
    type=click.IntRange(0),
    metavar="N",
    help="Keep that seed's radios and reflections, for another visit to one site.",
)
@options.anchors()
@options.floor
@click.option(
    "--height",
    "height_m",
    type=Number(allowed.COORDINATE_M),
    metavar="Z",
    help="Keep tags at this.",
)
@click.option(
    "--duration", "duration_s", type=Number(allowed.DURATION_S), metavar="S", help="Seconds."
)
@click.option("--tags", type=whole_number(allowed.TAG_COUNT), metavar="N", help="How many tags.")
@click.option(
    "--reach", "reach_m", type=options.UPPER_LIMIT, metavar="M", help="How far a radio is heard."
)
@click.option(
    "--offset-ppm",
    type=Number(allowed.OFFSET_PPM),
    metavar="PPM",
    help="Clocks spread this far each way.",
)
@click.option(
    "--oscillator",
    type=click.Choice(allowed.OSCILLATORS),
    help="The grade of the clocks: a plain crystal, or one that is compensated for temperature.",
)
@click.option(
    "--beacon-interval",
    "frame_interval_s",
    type=Number(allowed.BEACON_INTERVAL_S),
    metavar="S",
    help="Seconds between one anchor's frames.",
)
@click.option(
    "--masters",
    metavar="N|ID,ID",
    help="Only the first N anchors send frames, or only these. End one id with a comma.",
)
@click.option("--snr", type=Number(allowed.SNR_DB), metavar="DB", help="Sets the timing noise.")
@click.option("--to", type=click.Choice(["csv", "parquet"]), default="csv", help="[default: csv]")
@click.option("--force", is_flag=True, help="Replace a log that may be a real recording.")
def command(
    scene: str,
    output: str,
    seed: int,
    site_seed: int | None,
    anchors: str | None,
    area: tuple[float, ...] | None,
    walls: str | None,
    snr: float | None,
    oscillator: str | None,
    to: str,
    force: bool,
    **changes: Any,
) -> None:
    """Write a simulated site's anchors, log and truth.

    SCENE is office, paper or another from --list. The options change one thing about it;
    --anchors tries your own layout before you mount it.

    \b
    Example:
      owr simulate office -o site --seed 7
    """
    from pathlib import Path

    from owrcli.common.text import counted
    from owrcli.errors import OwrError
    from owrcli.formats.anchors import read_anchors
    from owrcli.formats.tables import ANCHORS, LOG, TRUTH
    from owrcli.formats.walls import read_walls
    from owrcli.simulation.folder import write_folder
    from owrcli.simulation.play import play
    from owrcli.simulation.scenes import choose_scene, varied

    try:
        chosen = choose_scene(scene)
    except OwrError as error:
        raise click.UsageError(str(error)) from None
    with running() as reading:
        changes["anchors"] = read_anchors(anchors, reading) if anchors else None
        changes["walls"] = read_walls(walls, reading)
        chosen = varied(chosen, snr, oscillator, area_m=area, **changes)
        simulation = play(chosen, seed, site_seed)
        tables = {ANCHORS: simulation.anchors, LOG: simulation.log, TRUTH: simulation.truth}
        write_folder(Path(output), tables, to, anchors, force, reading.files)
        if simulation.ideal:
            senders = counted(len(simulation.truth), "blink")
        else:
            senders = counted(chosen.tags, "tag")
        reading.reporter.summary = (
            f"{output}: {counted(len(simulation.anchors), 'anchor')}, "
            f"{counted(len(simulation.log), 'row')}, {senders}{_how_to_read(chosen)}"
        )


def _how_to_read(scene: "Scene") -> str:
    """Name the options without which the other commands would misread the scene's log."""
    from owrcli.common.radio import choose_radio

    flags = []
    if scene.radio.name == "paper":
        flags.append("--radio paper")
    if scene.radio.counter_bits < choose_radio().counter_bits:
        flags.append(f"--counter-bits {scene.radio.counter_bits}")
    if scene.protocol == "wired":
        flags.append("--sync wired")
    return "".join(f"; read it with {flag}" for flag in flags)
