"""Asks Pathwarden before each step of an AI agent."""

from ._client import Client
from ._decorator import tool
from ._task import Task
from ._types import Blocked, Call, PathwardenError, Reason, Step, Undecided, Withheld

__all__ = ["Blocked", "Call", "Client", "PathwardenError", "Reason", "Step", "Task", "Undecided", "Withheld", "tool"]
