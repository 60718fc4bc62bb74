"""Stands in for tests/compat/internals.py while record.py runs this release's code."""

# ruff: noqa: F401, I001

from mpproxy.auth.contexts.faults import CAUSES
from mpproxy.auth.contexts.policy import Policy as ContextPolicy
from mpproxy.auth.refusals import Check
from mpproxy.auth.seals import Seal, SealingKey
from mpproxy.auth.tickets import Ticket, Tickets
from mpproxy.auth.tokens import Proof, Tokens
from mpproxy.cli.commands import app
from mpproxy.config import rpki_authority
from mpproxy.config.joining import fleet_scatter as fleet_hash
from mpproxy.config.load import KINDS
from mpproxy.core import ip
from mpproxy.core.announcements import ANNOUNCEMENT, RECEIPT, Announcement
from mpproxy.core.capability import Capability, Sealer
from mpproxy.core.chm_end import ChmEnd as TunnelDecap, Protection
from mpproxy.core.cobottleneck import Series
from mpproxy.core.feedback import Feedback, Voucher as VerifiedSource
from mpproxy.core.joint import MARK, SENDER, SiteSummary, Summary
from mpproxy.core.keys import TunnelKeys
from mpproxy.core.liaison import Note as BottleneckReport
from mpproxy.core.senders import Grouping as PrefixLengths
from mpproxy.fleet.wire import Beat as Heartbeat
from mpproxy.front.replies import PAGES as ERROR_PAGES
from mpproxy.front.tallies import OUTCOMES
from mpproxy.lab.loopback import free_port
from mpproxy.lab.namespaces import Daemon as BackgroundProcess, LabError, wait_until
from mpproxy.lab.testbed import Network, Testbed, launch

Heartbeat.read_reports = Heartbeat.read_notes
Tickets.attest = Tickets.share
