"""The topics of one grid. Names are percent-encoded, so that no name can act as a wildcard."""

from urllib.parse import quote, unquote

NUDGE = "pnpgrid"  # nobody listens here; see `Connection`


def encode_name(name: str) -> str:
    """Make a name safe as one level of a topic or as part of a file name."""
    return quote(name, safe="")


def dots_rewritten(sent: str, seen: str) -> bool:
    """Whether the broker has made a slash of each dot in a topic, as RabbitMQ does."""
    return seen != sent and seen == sent.replace(".", "/")


def no_dots(what: str, name: str) -> str:
    return (
        f'the broker turns the dot in the {what} "{name}" into a slash, as RabbitMQ does; '
        f"choose one without a dot, such as {name.replace('.', '-')}"
    )


class Topics:
    def __init__(self, grid: str) -> None:
        self.grid = grid
        self.root = f"pnpgrid/{encode_name(grid)}"
        self.everything = f"{self.root}/#"
        self.sigma = f"{self.root}/sigma"
        self.telemetry = f"{self.root}/telemetry"
        self.request = f"{self.root}/operator/request"
        self.replies = f"{self.root}/operator/reply/"  # followed by a client's name
        self._dgus = f"{self.root}/dgu/"

    def down(self, dgu: str) -> str:
        """From the plant to one agent."""
        return f"{self._dgus}{encode_name(dgu)}/down"

    def up(self, dgu: str) -> str:
        """From one agent to the plant."""
        return f"{self._dgus}{encode_name(dgu)}/up"

    def reply(self, client: str) -> str:
        """From the plant to one operator."""
        return self.replies + encode_name(client)

    def owner(self, topic: str) -> str | None:
        """The DGU whose subtree holds `topic`, if any."""
        if not topic.startswith(self._dgus):
            return None
        return unquote(topic[len(self._dgus) :].partition("/")[0])
