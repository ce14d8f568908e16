"""A resumed run beside an unbroken one."""


def results(out):
    paths = (each for each in out.rglob("*.*") if each.suffix not in (".npz", ".txt", ".part"))
    return {each.relative_to(out): each.read_bytes() for each in paths}


def assert_resumes_to_the_unbroken_run(folder, succeeding, *options):
    succeeding("run", folder, "--resume", "--device", "cpu", *options)
    succeeding("run", folder, "--out", folder / "whole", "--device", "cpu", *options)
    found, wanted = results(folder / "out"), results(folder / "whole")
    assert found.keys() == wanted.keys()
    assert [name for name in wanted if found[name] != wanted[name]] == []
