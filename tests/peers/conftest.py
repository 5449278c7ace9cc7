import os

import pytest

from benchmarks.peers import missing


@pytest.fixture(scope="session")
def need():
    def check(*peers):
        for peer in peers:
            if advice := missing(peer):
                (pytest.fail if os.environ.get("MILLPILOT_REQUIRE_PEERS") else pytest.skip)(
                    f"{peer} is missing: {advice}"
                )

    return check
