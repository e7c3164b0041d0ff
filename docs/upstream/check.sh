#!/usr/bin/env bash
# Applies the contribution to a copy of the installed geomstats, and runs its tests there.
# The arguments name the back ends. It needs git, ruff, pytest and nbconvert.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cd "$copy"
export PYTHONPATH=$copy PYTHONDONTWRITEBYTECODE=1 MPLBACKEND=Agg

python - <<'END'
import importlib.util, shutil
(installed,) = importlib.util.find_spec("geomstats").submodule_search_locations
shutil.copytree(installed, "geomstats", ignore=shutil.ignore_patterns("*.pyc", "*.csv"))
END

# A wheel has no tests or settings. Without the common test data of manifolds, bundles and
# metrics, only the contribution's own tests run.
tests=tests/tests_geomstats
mkdir -p $tests/test_{geometry,learning}/data $tests/test_numerics
find tests -type d -exec touch {}/__init__.py \;
echo 'pytest_plugins = ["geomstats.test.conf"]' > conftest.py
empty="from geomstats.test.data import TestData as"
echo "$empty LevelSetTestData" > $tests/test_geometry/data/base.py
echo "$empty FiberBundleTestData" > $tests/test_geometry/data/fiber_bundle.py
echo "$empty QuotientMetricTestData" > $tests/test_geometry/data/quotient_metric.py
printf '%s\n' 'lint.extend-select = ["I", "D"]' 'lint.pydocstyle.convention = "numpy"' > ruff.toml

git init --quiet
git config user.name check
git config user.email check@example.org
git add . && git commit --quiet --message "The installed geomstats"
git tag installed
python "$here/apply.py" .

source=(geomstats examples ':!geomstats/test_cases')
for commit in $(git rev-list --reverse --abbrev-commit installed..); do
    added=$(git diff --numstat "$commit~" "$commit" -- "${source[@]}" | awk '{n += $1} END {print n}')
    echo "$commit adds $added lines of source"
    test "$added" -le 500
done
if git diff installed | grep -E '^\+.*(import numpy|from numpy|geomstats_splines)'; then
    exit 1
fi
git diff --name-only --diff-filter=A installed -- "${source[@]}" | xargs python -m ruff check -n

run_tests() {
    python -m pytest -q -p no:cacheprovider -W ignore::pytest.PytestUnknownMarkWarning "$@"
}
for backend in "${@:-numpy}"; do
    GEOMSTATS_BACKEND=$backend run_tests tests
done
python examples/plot_unwrapping_spline_s2_h2.py

# Without the fixes, the test of each must fail. The other tests compare two ways to one
# result, which agreed before too.
git checkout --quiet installed -- geomstats/geometry
outcomes=$(run_tests $tests/test_geometry/test_{euclidean,matrices,pre_shape}.py \
    $tests/test_geometry/test_{invariant_metric,special_orthogonal}.py \
    -k "not by_series and not finite_differences" --tb=no -rp || true)
tail -1 <<< "$outcomes"
grep -q " failed" <<< "$outcomes" && ! grep "^PASSED" <<< "$outcomes"
