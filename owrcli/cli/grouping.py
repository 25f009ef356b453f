"""List a command's options under headings, in its help."""

import click

# A command with no more options than this lists them all together.
_MOST_UNGROUPED = 12
# The options under each heading, in the order of the help. Any others come first, under "Options".
_GROUPS = {
    "Limits and results": (
        "--max --details --json --errors --residuals --exchanges --series --cells --html --plot "
        "--title --notes --floor-plan --floor-extent"
    ),
    "A part of the recording": "--tag --start --end",
    "Tags and their motion": "--height --bounds --max-sigma --motion --max-gap --rate",
    "Vehicles": "--bodies --odometry --odometry-topic",
    "The truth's frame and clock": (
        "--truth-unit --truth-axes --align --time-offset --lever-arm --truth-max-gap --truth-topic "
        "--body"
    ),
    "Radios and clocks": "--sync --sync-interval --radio --tick-hz --counter-bits --reference",
    "Reading files": (
        "--format --column --unit --topic --messages --sheet --interval --date-order --origin "
        "--ok --strict --encoding"
    ),
    "Other": "--jobs --help",
}
# In `report`, --max-gap is of the truth.
_ELSEWHERE = {("report", "--max-gap"): "The truth's frame and clock"}


class GroupedCommand(click.Command):
    """A command whose help puts options that belong together under one heading."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        if len(options) <= _MOST_UNGROUPED:
            super().format_options(ctx, formatter)
            return
        for heading in ("Options", *_GROUPS):
            records = [one.get_help_record(ctx) for one in options if self._heading(one) == heading]
            if any(records):
                with formatter.section(heading):
                    formatter.write_dl([record for record in records if record])

    def _heading(self, option: click.Option) -> str:
        flag = max(option.opts, key=len)
        usual = next((name for name, flags in _GROUPS.items() if flag in flags.split()), "Options")
        return _ELSEWHERE.get((self.name or "", flag), usual)
