"""A table as bytes, for state and for shuffles."""

import pyarrow as pa


def table_to_bytes(table: pa.Table, compress: bool = False) -> bytes:
    """The table as an Arrow IPC stream. Pickling a slice would copy its whole parent."""
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="zstd" if compress else None, use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def table_from_bytes(data: bytes) -> pa.Table:
    return pa.ipc.open_stream(data).read_all()
