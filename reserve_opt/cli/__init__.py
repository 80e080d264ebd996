"""The `reserve-opt` command: reads its arguments, and prints progress and results."""

from reserve_opt.cli.commands import main as main
