"""Every internal name that these tests use, so that moving a module changes only this file.

The names are not promised to anyone. The bytes that they read and write are.
"""

# ruff: noqa: F401

from mpproxy.auth.mctls.errors import CAUSES
from mpproxy.auth.mctls.policy import ContextPolicy
from mpproxy.auth.refusals import Check
from mpproxy.auth.seals import Seal, SealingKey
from mpproxy.auth.tickets import Ticket, Tickets
from mpproxy.auth.tokens import Proof, Tokens
from mpproxy.cli.commands import app
from mpproxy.config.load import KINDS
from mpproxy.core.base.keys import TunnelKeys
from mpproxy.core.fleet.bottleneck_group import BottleneckReport
from mpproxy.core.fleet.correlation import Series
from mpproxy.core.fleet.fleet_allocator import MARK, SENDER, SiteSummary, Summary
from mpproxy.core.link.capability import Capability, Sealer
from mpproxy.core.senders.identity import PrefixLengths
from mpproxy.core.tunnel.decap import Protection, TunnelDecap
from mpproxy.core.tunnel.feedback import Feedback, VerifiedSource
from mpproxy.core.tunnel.port_announcements import ANNOUNCEMENT, RECEIPT, Announcement
from mpproxy.core.wire import ip
from mpproxy.fleet.heartbeat import Heartbeat
from mpproxy.http.replies import ERROR_PAGES
from mpproxy.lab.testbed.loopback import free_port
from mpproxy.lab.testbed.namespaces import BackgroundProcess, LabError, wait_until
from mpproxy.lab.testbed.network import Network, Testbed, launch
from mpproxy.pki import rpki_authority
from mpproxy.proxy.counters import OUTCOMES
from mpproxy.runtime.fleet_setup import fleet_hash
