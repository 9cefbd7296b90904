"""How channels are named in files."""

from neuralpolar.formats.descriptions import describe_channel


def test_a_function_from_exec_has_no_module_and_is_still_described():
    exec("def link(x): return x", names := {})
    assert describe_channel(names["link"])["_target_"].endswith(".link")
