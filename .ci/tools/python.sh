python3 -m venv "$CI_TOOLS/python"
"$CI_TOOLS/python/bin/pip" install --quiet --disable-pip-version-check ruff==0.17.8 mypy==2.5.0
ruff() { "$CI_TOOLS/python/bin/ruff" "$@"; }
mypy() { "$CI_TOOLS/python/bin/mypy" "$@"; }
