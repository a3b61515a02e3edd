"""JMeter's results in CSV. `timeStamp` is when a request began, and `elapsed` counts milliseconds."""

from desalloc_gym.logs.table import Reading, Table


def adapted(table: Table, reading: Reading) -> Table:
    if not {"timeStamp", "elapsed"} <= set(table.header):
        return table
    reading.note("This is a JMeter log, so 'elapsed' is in milliseconds.")
    header = [f"{name} (ms)" if name in ("elapsed", "Latency", "Connect") else name for name in table.header]
    return Table(header, table.batches, {"arrival": "timeStamp", "duration": "elapsed (ms)", "rejected": "success"})
