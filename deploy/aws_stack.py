"""Making, updating and deleting aws/stack.yaml, with CloudFormation's reasons for a failure."""

import time
from typing import Any

from launcher import DEPLOY

from rayshard.errors import RunError

POLL_SECONDS = 5
WAIT_SECONDS = 1200
GONE = "DELETE_COMPLETE"
# A stack in one of these states cannot be updated, only deleted.
_DEAD_ENDS = {"CREATE_FAILED", "ROLLBACK_COMPLETE", "ROLLBACK_FAILED", "DELETE_FAILED"}
_BEGINNINGS = {"CREATE_IN_PROGRESS", "UPDATE_IN_PROGRESS", "DELETE_IN_PROGRESS"}


class Stack:
    def __init__(self, client: Any, name: str) -> None:
        self._client = client
        self._name = name

    def deploy(self, parameters: dict[str, str]) -> dict[str, str]:
        """Create or update the stack, whatever an earlier try left. Returns its outputs."""
        request = {
            "StackName": self._name,
            "TemplateBody": (DEPLOY / "aws" / "stack.yaml").read_text(),
            "Parameters": [{"ParameterKey": k, "ParameterValue": v} for k, v in parameters.items()],
            "Capabilities": ["CAPABILITY_IAM"],
        }
        status = self._settled()["StackStatus"]
        if status in _DEAD_ENDS:
            self.delete()
        if status in {GONE, *_DEAD_ENDS}:
            self._client.create_stack(**request)
            self._expect("CREATE_COMPLETE")
        else:
            try:
                self._client.update_stack(**request)
                self._expect("UPDATE_COMPLETE")
            except self._client.exceptions.ClientError as error:
                if "No updates are to be performed" not in str(error):
                    raise
        return {item["OutputKey"]: item["OutputValue"] for item in self._settled()["Outputs"]}

    def delete(self) -> None:
        self._client.delete_stack(StackName=self._name)
        self._expect(GONE)

    def _settled(self) -> dict[str, Any]:
        """The stack's description, once nothing is in progress."""
        give_up = time.monotonic() + WAIT_SECONDS
        while time.monotonic() < give_up:
            try:
                (stack,) = self._client.describe_stacks(StackName=self._name)["Stacks"]
            except self._client.exceptions.ClientError as error:
                if "does not exist" not in str(error):
                    raise
                return {"StackStatus": GONE}
            if not stack["StackStatus"].endswith("_IN_PROGRESS"):
                return stack
            time.sleep(POLL_SECONDS)
        raise RunError(f"AWS: the stack {self._name} is still changing. Repeat the command later.")

    def _expect(self, wanted: str) -> None:
        status = self._settled()["StackStatus"]
        if status != wanted:
            causes = [] if status == GONE else self._causes()
            raise RunError(
                "\n  ".join([f"AWS: the stack {self._name} ended in {status}.", *causes])
            )

    def _causes(self) -> list[str]:
        """What failed in the latest operation, first things first. AWS lists the newest first."""
        causes = []
        for event in self._client.describe_stack_events(StackName=self._name)["StackEvents"]:
            resource, status = event["LogicalResourceId"], event["ResourceStatus"]
            if resource == self._name and status in _BEGINNINGS:
                break
            if "FAILED" in status or (resource == self._name and "ROLLBACK_IN" in status):
                causes.append(f"{resource}: {event.get('ResourceStatusReason', status)}")
        return causes[::-1]
