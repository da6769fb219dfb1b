"""`lifecube schema`"""

import typer


def schema() -> None:
    """Print the run file's JSON Schema, for an editor."""
    import json

    from cluster.inputs.schema import run_file_schema

    typer.echo(json.dumps(run_file_schema(), indent=2))
