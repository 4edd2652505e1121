"""`--verbose`: Roadfield's log on standard error."""

import logging

import click

_PACKAGES = ("roadfield", "cluster", "roadgraph", "tiler", "energies")


class _StandardError(logging.Handler):
    """Prints each record without the secrets of its URLs."""

    def emit(self, record: logging.LogRecord) -> None:
        from tiler.locations import redacted

        click.echo(redacted(self.format(record)), err=True)


def _start_logging(context: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    # The flag may stand both before and after the command's name.
    if not wanted or context.meta.get("roadfield.verbose"):
        return
    context.meta["roadfield.verbose"] = True
    handler = _StandardError()
    handler.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s", "%H:%M:%S"))
    loggers = [logging.getLogger(name) for name in _PACKAGES]
    for logger in loggers:
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)

    @context.call_on_close
    def stop_logging() -> None:
        for logger in loggers:
            logger.removeHandler(handler)
            logger.setLevel(logging.NOTSET)


verbose = click.option(
    "-v",
    "--verbose",
    is_flag=True,
    expose_value=False,
    callback=_start_logging,
    help="Log each step, with its counts.  [default: off]",
)
