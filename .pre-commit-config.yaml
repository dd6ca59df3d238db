# The hooks use the tools of the active environment (pip install -e '.[lint]'), as .ci/run does.
# mypy needs the project's dependencies, which an isolated hook would lack.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^orhorls_cli/
        pass_filenames: false
