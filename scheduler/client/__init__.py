"""The gateway's side of the protocol. Nothing here imports the compiled kernels.

A *gateway* is the program beside a base station's MAC that sends the scheduler a report for each slot and gets an
assignment back.

    gateway.py     `Gateway`: threads, locks and deadlines around a session
    session.py     the protocol without I/O, built on states.py, ledger.py, backlog.py, answers.py and fallback.py
    ownership.py   how a gateway creates its cell and opens the cell's stream
    calls.py       `Client`: one method for each RPC
    stream.py      `Stream`: a blocking stream, without deadlines or a fallback
    dialer.py      gRPC channels and their errors; transports.py moves a stream's bytes, and packets.py decodes them
    unwrapper.py   `SlotUnwrapper`: slot numbers from a radio's frame counters
"""
