import re

import pytest

from mmfilter import ConfigError
from mmfilter_nodes.commands.shipped_files import find_file
from mmfilter_nodes.launching.launch_file import load, parse_arguments


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(*entries, **arguments):
        path = tmp_path / "main.yaml"
        path.write_text("launch:\n" + "".join(f"  - {entry}\n" for entry in entries))
        return {planned.name: planned.node for planned in load(path, arguments)}

    return read


def test_substitutions(read, tmp_path, monkeypatch):
    monkeypatch.setenv("ROBOT", "r2 (new)")
    nodes = read(
        "arg: {name: topics, default: [/a, /b]}",
        "arg: {name: take, default: 1}",
        "arg: {name: given, default: $(env NOT_SET)}",
        "node: {type: recorder, params: {topics: $(var topics), "
        "output: $(dirname)/$(env ROBOT)-$(env NOT_SET $(var take))-$(var given)}}",
        given="$(env ROBOT)",
    )
    assert nodes["recorder"].topics == ["/a", "/b"]
    assert nodes["recorder"].output == tmp_path / "r2 (new)-1-$(env ROBOT)"


def test_conditions_groups_and_includes(read, tmp_path):
    (tmp_path / "part.yaml").write_text(
        "launch:\n  - arg: {name: who}\n  - node: {type: simulator, name: $(var who), params: {seed: 7}}\n"
    )
    entries = (
        "arg: {name: more, default: false}",
        "node: {type: simulator, name: alone, unless: $(var more)}",
        "node: {type: simulator, name: $(var undefined), if: false}",
        "group: {if: $(var more), children: [include: {file: part.yaml, arg: [{name: who, value: car}]}]}",
    )
    assert list(read(*entries)) == ["alone"]
    assert {name: node.seed for name, node in read(*entries, more="true").items()} == {"car": 7}


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("nod: {type: simulator}", "launch[0]: unknown entry 'nod'; did you mean 'node'?"),
        ("node: {type: simulater}", "launch[0].node.type: unknown node type 'simulater'; did you mean 'sim"),
        ("node: {type: simulator, parms: {}}", "node.parms: unknown key 'parms'; did you mean 'params'?"),
        (
            "node: {type: simulator, params: {sped: 1}}",
            "params.sped: unknown key 'sped'; did you mean 'speed'",
        ),
        ("node: {type: simulator, params: {topic: gps}}", "params.topic: expected a topic"),
        ("node: {type: simulator, params: {seed: $(var x)}}", "params.seed: unknown argument 'x'"),
        ("node: {type: simulator, name: $(eval 1+1)}", "name: unknown substitution 'eval'"),
        ("node: {type: simulator, name: $(env NOT_SET)}", "NOT_SET is not set"),
        ("node: {type: simulator, name: $(var x}", "never closed"),
        ("node: {type: simulator, if: perhaps}", "node.if: expected a valid boolean"),
        ("node: {type: simulator, if: false}", "starts no node"),
        ("group: [node: {type: simulator}, node: {type: simulator}]", "another node is named 'simulator'"),
        ("arg: {name: data, description: The folder.}", "give data:=VALUE. The folder."),
        ("include: {file: main.yaml}", "include each other: main.yaml -> main.yaml"),
        ("node: {type: player, params: {log: absent.csv}}", "absent.csv: cannot be read"),
        ("node: {type: player, params: {log: []}}", "params.log: expected a path, a list of paths"),
        ("node: {type: recorder, respawn: true, params: {output: a.csv}}", "respawn: a restart would destroy"),
        ("node: {type: recorder, params: {output: main.yaml}}", "main.yaml exists"),
        ("node: {type: recorder, params: {output: main.yaml, overwrite: true}}", "the launch also uses"),
        ("node: {type: recorder, params: {output: a.csv, topics: [/a, /b]}}", "takes one topic"),
    ],
)
def test_a_refusal_names_the_file_and_the_place(read, entry, words):
    with pytest.raises(ConfigError, match=rf"main\.yaml: .*{re.escape(words)}"):
        read(entry)


def test_a_stepwise_model_cannot_publish_at_a_frequency(read, shipped):
    with pytest.raises(ConfigError, match=r"frequency: .* moves in whole steps"):
        read(f"node: {{type: estimator, params: {{config: '{shipped}/road.yaml', frequency: 10}}}}")


@pytest.mark.parametrize("log", ["log.csv", "[log.csv]", "{gps: log.csv}"])
def test_a_recorder_may_not_overwrite_the_players_log(read, tmp_path, shipped, log):
    (tmp_path / "log.csv").write_text("t,x,y\n0,0,100\n")
    with pytest.raises(ConfigError, match="which node 'player' also uses"):
        read(
            f"node: {{type: player, params: {{log: {log}, config: '{shipped}/road.yaml'}}}}",
            "node: {type: recorder, params: {output: $(dirname)/log.csv, overwrite: true}}",
        )


def test_wrong_arguments_and_names_get_the_nearest():
    with pytest.raises(ConfigError, match="unknown argument 'solvr'; did you mean 'solver'"):
        load(find_file("circular_road"), {"solvr": "auto"})
    with pytest.raises(ConfigError, match="did you mean 'circular_road'"):
        find_file("circular_raod")
    with pytest.raises(ConfigError, match="name:=value"):
        parse_arguments(["solver=auto"])
