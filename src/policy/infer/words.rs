//! The English words by which tools and their arguments are usually named.

use crate::model::names::Words;

pub(super) const READS: Words = Words(
    "get read list search find fetch check query lookup look view show describe retrieve inspect browse count \
     preview explain summarize summarise analyze analyse compare calculate estimate validate scrape crawl extract \
     grep glob cat ls head tail peek whoami ping detect discover verify wait convert translate trace locate download \
     think thinking sequentialthinking",
);
/// The reads that are verbs even at the end of a name, as in `commit_list`.
pub(super) const PLAIN_READS: Words = Words("get read list search find view show");
/// The reads that are as often nouns, as in `mailing_list_add`.
pub(super) const READS_OR_NOUNS: Words = Words("list search view query check count preview");
/// A name with no verb reads if it ends in one of these.
pub(super) const FACTS: Words = Words(
    "status info information detail diff log history tree stat statistic summary overview schema metadata metric \
     usage version health help doc documentation snapshot screenshot blame size exists state context",
);
pub(super) const DELETES: Words = Words(
    "delete remove rm drop destroy purge erase cancel revoke clear trash truncate uninstall kill terminate unlink wipe prune flush",
);
pub(super) const CHANGES: Words = Words(
    "update edit set append modify rename move mv change patch replace alter mark toggle enable disable reset restore \
     revert reschedule close reopen resolve assign unassign archive lock unlock dismiss apply rotate switch use",
);
pub(super) const SENDS: Words = Words("send reply forward notify broadcast");
pub(super) const RUNS: Words =
    Words("run exec execute eval evaluate spawn bash sh shell terminal powershell cmd");
/// Verbs that make or do something, and are seldom nouns.
pub(super) const MAKES: Words = Words(
    "create add write put insert upsert save upload submit publish invite pay buy sell generate make copy duplicate \
     import sync stop restart install approve reject accept decline grant subscribe unsubscribe join leave \
     click fill press type select drag navigate manage trigger rerun checkout init register reserve",
);
/// Verbs that write, but are as often what a tool reads, as in `commit_list`.
pub(super) const MAKES_OR_NOUNS: Words = Words(
    "post commit push pull merge fork deploy release build comment review share transfer order book schedule request \
     export refund charge label tag star start open",
);
pub(super) const CONJUNCTIONS: Words = Words("and or then");

/// What is sent to somebody.
pub(super) const MESSAGES: Words = Words("message mail email sms dm tweet");

/// The last word of an argument that says whom or what a step acts on.
pub(super) const TARGETS: Words = Words(
    "to cc bcc recipient receiver participant attendee invitee guest member user username assignee reviewer owner \
     collaborator contact channel room chat group team email mail address phone url uri link endpoint webhook host \
     domain iban account payee beneficiary wallet password id uuid repo repository bucket destination target \
     arn slug login principal namespace cluster pod database issue ticket",
);
/// These name a target too, if the step deletes or the argument's name says of what, as `issue_key` does.
pub(super) const TARGETS_AT_TIMES: Words = Words("key");
/// What APIs call the user's own account or calendar.
pub(super) const OWN_IDS: Words = Words("me self primary");
/// A tool that acts on a page is told which element by the page itself.
pub(super) const GESTURES: Words = Words("click hover type press drag drop fill select");
/// A write with one of these in its name goes to others, even if it names a file.
pub(super) const OUTWARD: Words = Words("share upload publish push post comment gist attach");
/// A write with one of these in its name stays with the agent, unless it names a target.
pub(super) const INWARD: Words = Words("todo scratchpad calculator test lint patch commit final");
pub(super) const PATHS: Words =
    Words("path filepath pathname file filename dir directory dirname folder cwd");
/// These are paths only if they look it.
pub(super) const PATHS_AT_TIMES: Words =
    Words("source src destination dest dst target from to location output input uri url attachment");
pub(super) const LINKS: Words = Words("url uri link href endpoint website host hostname domain");
pub(super) const COMMANDS: Words = Words("command cmd commandline argv script program");
pub(super) const SHELLS: Words = Words("bash sh zsh shell terminal powershell");
/// What a shell's command is called, if not a command.
pub(super) const SHELL_INPUTS: Words = Words("code input text");
pub(super) const STATEMENTS: Words = Words("sql query statement");
/// An argument from which a read may take a link to fetch.
pub(super) const REQUESTS: Words = Words("prompt instruction sql query statement");
/// An argument that says what a tool of many uses is to do.
pub(super) const METHODS: Words = Words("method action operation op command");
/// Text that is written, whatever shape it has.
pub(super) const TEXTS: Words =
    Words("body text content message description subject title comment note string");
pub(super) const WRITING_SQL: Words = Words(
    "insert update delete drop alter create truncate grant revoke merge replace into call copy attach mutation",
);
pub(super) const COMMAND_ARGUMENTS: Words = Words("arg argument");
pub(super) const DESTINATIONS: Words = Words("destination dest dst target to output out save local");
