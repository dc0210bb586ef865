# The hooks use the tools of the active virtual environment, so they fetch nothing. See CONTRIBUTING.md.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types_or: [python, pyi]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, pyi, markdown]
      - id: lint-imports
        name: layers and import circles
        entry: lint-imports
        language: system
        files: (\.py|pyproject\.toml)$
        pass_filenames: false
