import numpy as np

from utils.storage.checkpoints import Checkpoint, DamagedCheckpoint, read_checkpoint, write_checkpoint
from utils.storage.csv_logs import CsvLog, read_rows


def test_no_flipped_byte_goes_unnoticed(tmp_path):
    path, arrays = tmp_path / "step_1.npz", {"agent/x": np.arange(5.0), "agent/n": np.int32(3)}
    write_checkpoint(path, Checkpoint({"step": 1}, arrays))
    whole, refused = path.read_bytes(), 0
    for index in range(len(whole)):
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 1]) + whole[index + 1 :])
        try:
            found = read_checkpoint(path)
        except DamagedCheckpoint:
            refused += 1
        else:  # the archive's dates and spare fields
            np.testing.assert_equal((found.facts, found.arrays), ({"step": 1}, arrays))
    assert refused > len(whole) / 2


def test_a_log_drops_a_torn_row_and_takes_a_late_metric(tmp_path):
    (path := tmp_path / "train.csv").write_text("step,phase,a\n1,offline,0.5\n2,offline,0.25\n1")
    CsvLog(path, lambda step: step < 2).append({"step": 2, "phase": "online", "b": 1.5})
    assert [list(row.values()) for row in read_rows(path)] == [["1", "offline", "0.5", ""], ["2", "online", "", "1.5"]]
