"""The topics of one grid. Names are percent-encoded, so that no name can act as a wildcard."""

from urllib.parse import quote, unquote

NUDGE = "pnpgrid"  # a topic that nobody listens to, for the empty messages of connection.py


def encode_name(name: str) -> str:
    """Make a name safe as one level of a topic or as part of a file name."""
    return quote(name, safe="")


def dots_rewritten(sent: str, seen: str) -> bool:
    """Return whether the broker has turned each dot of a topic into a slash, as RabbitMQ does."""
    return seen != sent and seen == sent.replace(".", "/")


def dot_advice(what: str, name: str) -> str:
    """Return the advice to choose a name without a dot. `what` says which kind of name it is."""
    return (
        f'the broker turns the dot in the {what} "{name}" into a slash, as RabbitMQ does; '
        f"choose one without a dot, such as {name.replace('.', '-')}"
    )


class Topics:
    """The MQTT topics of the grid with a given name, all under `pnpgrid/<grid>/`."""

    def __init__(self, grid: str) -> None:
        self.grid = grid
        self.root = f"pnpgrid/{encode_name(grid)}"
        self.everything = f"{self.root}/#"  # a filter that matches every topic of the grid
        self.sigma = f"{self.root}/sigma"  # from the plant to all agents
        self.telemetry = f"{self.root}/telemetry"  # from the plant to all operators
        self.request = f"{self.root}/operator/request"  # from operators to the plant
        self.replies = f"{self.root}/operator/reply/"  # followed by a client's name
        self._dgu_prefix = f"{self.root}/dgu/"

    def down(self, dgu: str) -> str:
        """Return the topic from the plant to one DGU's agent."""
        return f"{self._dgu_prefix}{encode_name(dgu)}/down"

    def up(self, dgu: str) -> str:
        """Return the topic from one DGU's agent to the plant."""
        return f"{self._dgu_prefix}{encode_name(dgu)}/up"

    def reply(self, client: str) -> str:
        """Return the topic from the plant to one operator."""
        return self.replies + encode_name(client)

    def owner(self, topic: str) -> str | None:
        """Return the id of the DGU to which `topic` belongs, or None if it belongs to no DGU."""
        if not topic.startswith(self._dgu_prefix):
            return None
        encoded_id, _, _ = topic[len(self._dgu_prefix) :].partition("/")
        return unquote(encoded_id)
