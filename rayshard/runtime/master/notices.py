"""What a master has to warn of. The driver logs it, as only the driver has the user's logger."""

_MOST_NOTICES = 50


class Notices:
    """Each warning is given once."""

    def __init__(self) -> None:
        self.given: list[str] = []

    def give(self, message: str) -> None:
        if message not in self.given and len(self.given) < _MOST_NOTICES:
            self.given.append(message)
