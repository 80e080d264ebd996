"""Arguments in, tables and progress out."""

from reserve_opt.cli.commands import main as main
