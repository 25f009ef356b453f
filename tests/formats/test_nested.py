"""The fields that a nested record offers."""

from owrcli.formats.containers.nested import paths_in


def test_a_long_list_of_samples_offers_only_its_first_places():
    paths = set(paths_in({"cir": list(range(1000))}, by_place=True))
    assert "cir.63" in paths and "cir.64" not in paths
