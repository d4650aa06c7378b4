"""Runs the PTX that Triton compiles on the CPU, warp by warp, with checks of memory and races."""

from ptxsim.driver import Device, device
from ptxsim.reports import Counters, Fault, Finding, Launch, Longest

__all__ = ["Counters", "Device", "Fault", "Finding", "Launch", "Longest", "device"]
