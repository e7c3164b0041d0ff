#!/usr/bin/env bash
# Applies the contribution to a copy of the installed geomstats, and runs its tests there.
# The arguments name the back ends. It needs git, ruff, pytest and nbconvert.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cd "$copy"
export PYTHONPATH=$copy PYTHONDONTWRITEBYTECODE=1

python - <<'END'
import importlib.util, shutil
(installed,) = importlib.util.find_spec("geomstats").submodule_search_locations
shutil.copytree(installed, "geomstats", ignore=shutil.ignore_patterns("*.pyc", "*.csv"))
END

# A wheel has no docs, tests or settings. Without the common test data of manifolds and
# metrics, only the contribution's own tests run.
tests=tests/tests_geomstats
mkdir -p docs/api $tests/test_{geometry,learning}/data
find tests -type d -exec touch {}/__init__.py \;
echo ".. toctree::" > docs/api/index.rst
echo 'pytest_plugins = ["geomstats.test.conf"]' > conftest.py
empty="from geomstats.test.data import TestData as"
echo "$empty ManifoldTestData" > $tests/test_geometry/data/manifold.py
echo "$empty RiemannianMetricTestData" > $tests/test_geometry/data/riemannian_metric.py
printf '%s\n' 'lint.extend-select = ["I", "D"]' 'lint.pydocstyle.convention = "numpy"' > ruff.toml

git init --quiet
git config user.name check
git config user.email check@example.org
git add . && git commit --quiet --message "The installed geomstats"
python "$here/apply.py" .

source=(geomstats ':!geomstats/test_cases')
for commit in HEAD~2 HEAD~1 HEAD; do
    added=$(git diff --numstat $commit~ $commit -- "${source[@]}" | awk '{n += $1} END {print n}')
    echo "$commit adds $added lines of source"
    test "$added" -lt 1000
done
if git diff HEAD~3 | grep -E '^\+.*(import numpy|from numpy|geomstats_splines)'; then
    exit 1
fi
git diff --name-only --diff-filter=A HEAD~3 -- "${source[@]}" | xargs python -m ruff check -n

run_tests() {
    python -m pytest -q -p no:cacheprovider -W ignore::pytest.PytestUnknownMarkWarning "$@"
}
for backend in "${@:-numpy}"; do
    GEOMSTATS_BACKEND=$backend run_tests tests
done

# Without the mends, each of their tests must fail.
git checkout --quiet HEAD~3 -- geomstats/geometry
outcomes=$(run_tests $tests/test_geometry/test_kendall.py -k "6-3 and not fixed_steps" \
    --tb=no -rp || true)
tail -1 <<< "$outcomes"
grep -q " failed" <<< "$outcomes" && ! grep "^PASSED" <<< "$outcomes"
