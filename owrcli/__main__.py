"""`python -m owrcli` is `owr`."""

from owrcli.cli import main

main()
