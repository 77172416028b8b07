"""One module for each file format, and the table of them."""

# Suffix: module and function. They are imported on use, as some need slow libraries.
READERS = {
    ".hea": ("wfdb_record", "read_wfdb"),
    ".edf": ("edf", "read_edf"),
    ".bdf": ("edf", "read_edf"),
    ".ecg": ("ishne", "read_ishne"),
    ".ishne": ("ishne", "read_ishne"),
    ".npy": ("arrays", "read_numpy"),
    ".npz": ("arrays", "read_numpy"),
    ".mat": ("matlab", "read_matlab"),
    ".xlsx": ("text", "read_workbook"),
    **dict.fromkeys((".csv", ".tsv", ".txt", ".rr"), ("text", "read_table")),
}
