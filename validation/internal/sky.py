"""What `todpack validate` uses. It stands apart because importing it needs the validation extra."""

from .._sky import as_json, as_page, make_config, print_tables, run_checks

__all__ = ["as_json", "as_page", "make_config", "print_tables", "run_checks"]
