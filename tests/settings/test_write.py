import tomllib

from hypothesis import given
from hypothesis import strategies as st

from eih_agent.settings.write import to_toml

plain = st.floats(allow_nan=False) | st.integers(-(2**63), 2**63 - 1) | st.booleans() | st.text()
value = plain | st.lists(plain, max_size=3) | st.dictionaries(st.text(), plain, max_size=2)
table = st.dictionaries(st.sampled_from(["id", "data_bits"]), value)


@given(st.fixed_dictionaries({"hub": table, "user": st.lists(table, min_size=1, max_size=2)}))
def test_what_is_written_reads_back_the_same(document):
    assert tomllib.loads(to_toml(document)) == document
