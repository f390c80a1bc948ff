from tests.scenario.fuzz_files import check_rounds


def test_damaged_files_are_read_or_refused(tmp_path):
    outcomes = check_rounds(tmp_path, range(400))
    assert len(outcomes) == 8, "each kind of file is both read and refused at times"
