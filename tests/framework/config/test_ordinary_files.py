import pytest

from mmfilter import ConfigError, read_yaml
from mmfilter_plugins import Direct


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "mac_roman"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_legacy_letter_may_stand_in_a_comment_but_not_in_a_name(tmp_path, encoding, end):
    path, text = tmp_path / "e.yaml", f"# Straße{end}a: [1,  # 20 °C{end}  b]  # é{end}"
    path.write_bytes(text.encode(encoding))
    assert read_yaml(path) == {"a": [1, "b"]}
    path.write_bytes(f"{text}c: 'no # é'{end}".encode(encoding))
    with pytest.raises(ConfigError, match=f"line 4: byte {'é'.encode(encoding)[0]:#x} is not utf-8; save"):
        read_yaml(path)


@pytest.mark.parametrize(
    ("columns", "has_id"),
    [
        (["anchor_id", "range_m"], True),
        (["anchor", "range"], True),
        (["uwbAnchor", "distance_to_anchor"], True),
        (["orange_anchor", "d"], True),
        (["range_to_anchor", "bearing"], False),
        (["RangeAnchor", "bearing"], False),
        (["left_anchor", "right_anchor"], False),
    ],
)
def test_two_columns_are_an_id_and_a_value_only_if_the_first_names_an_id(columns, has_id):
    sensor = Direct(states=["a", "b"], columns=columns, noise={"type": "gaussian", "scale": 1})
    assert ([sensor.id_column, sensor.value_column] if has_id else list(sensor.columns)) == columns
