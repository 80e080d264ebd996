"""Runs the command `reserve-opt` as `python -m reserve_opt`."""

from reserve_opt.cli import main

main()
