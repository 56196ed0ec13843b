from tests.service.peers import connect  # noqa: F401
from tests.service.serving import cell, channel, client, server, start, table_dir  # noqa: F401
