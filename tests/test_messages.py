"""Errors and warnings carry what they name as fields."""

import copy
import pickle

import numpy as np
import pytest

from geomstats_splines._base.checks import ObservationError, refuse_rows, warn
from geomstats_splines._base.messages import (
    compose,
    landmark_number,
    message_of,
    named,
    observation,
    option,
)


def test_a_warning_is_plain_text_and_keeps_its_fields():
    text = "Landmark " + landmark_number(np.int64(2)) + " of " + observation(7)
    text += " is off. Use " + option("loss", "robust") + ", or raise " + named("max_iter")
    with pytest.warns(UserWarning) as caught:
        warn(text)
    warning = caught[0].message
    expected = 'Landmark 2 of observation 7 is off. Use loss="robust", or raise max_iter'
    assert str(warning) == expected
    for each in (warning, copy.deepcopy(warning), pickle.loads(pickle.dumps(warning))):
        message = message_of(each)
        assert message == expected
        assert (message.rows, message.landmarks) == ([7], [2])
        assert message.options == {"loss": "robust"}


def test_refused_rows_keep_the_fields_of_their_remedy():
    remedy = "is missing. Use " + option("missing", "omit") + "."
    with pytest.raises(ObservationError, match=r"^Observation 1 \(and 1 more\) is") as info:
        refuse_rows(np.array([False, True, True]), None, remedy)
    assert message_of(info.value).options == {"missing": "omit"}
    assert info.value.indices == (1, 2)


def test_a_template_keeps_fields_and_leaves_the_users_braces_alone():
    message = compose(
        "{name}: {row} is {ratio:.0f} times too far.",
        name="{a}.csv",
        row=observation(3),
        ratio=12.3,
    )
    assert message == "{a}.csv: observation 3 is 12 times too far."
    assert message.rows == [3]
