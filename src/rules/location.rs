//! Rules about where a step reaches: which host, and which part of the file system.

use std::borrow::Cow;

use serde_json::{Value, json};
use url::{Host, Url};

use super::compiler::non_empty;
use super::registry::{ParamKind, RuleSpec};
use super::{Check, Compiler, Condition, Finding, Node, Undecided};
use crate::document::{self, Problem, Table};
use crate::model::field::{Field, Tense};
use crate::model::{KindSet, Named, Verb, json};

pub(super) fn rules() -> Vec<RuleSpec> {
    vec![
        RuleSpec::new(
            "domain_allowlist",
            "Each of `target.host`, `target.domain` and `target.url` that the step has names a listed domain or a subdomain.",
            domains,
        )
        .reads_its_fields_and(&["properties.target.host", "properties.target.domain", "properties.target.url"])
        .required("allowed_domains", ParamKind::Texts, "The domains.")
        .example(json!({"allowed_domains": ["example.com"]})),
        RuleSpec::new("path_within_root", "The path stays inside the context's `project_root`.", within_root)
            .reads_its_fields_and(&["context.project_root"])
            .optional("field", ParamKind::Text, "Where the path is; `target.host` by default.")
            .optional("allow_lists", ParamKind::Flag, "Pass a list of paths that are all inside. Otherwise a list is a violation.")
            .target_types(false)
            .target_verb()
            .optional("target_verbs", ParamKind::Verbs, "Exempt steps that have another verb. Steps with no verb stay guarded.")
            .example(json!({"field": "target.path", "target_verbs": ["POST", "PATCH", "DELETE"]})),
    ]
}

/// Finds the host in a text; `None` if there is none that can be checked.
type HostReader = fn(&str) -> Option<Cow<'_, str>>;

fn domains(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let bare_domain: HostReader =
        |text| host_of(text).filter(|_| !text.contains(['/', '@']) && !text.starts_with(['*', '.']));
    let allowed = allowed_domains(params, compiler, bare_domain)?;
    Ok(Node::leaf(DomainAllowlist { allowed, keys: &["host", "domain", "url"], host_of, needs_host: false }))
}

/// Requires each target to have a `target.host` in which `host_of` finds an allowed domain.
pub(super) fn required_host(
    host_of: HostReader,
    params: Table<'_>,
    compiler: &mut Compiler<'_>,
) -> Result<Node, Problem> {
    let allowed = allowed_domains(params, compiler, host_of)?;
    let condition = DomainAllowlist { allowed, keys: &["host"], host_of, needs_host: true };
    Ok(Node::targeted(compiler.target(params)?, condition))
}

fn allowed_domains(
    params: Table<'_>,
    compiler: &mut Compiler<'_>,
    read: HostReader,
) -> Result<Vec<String>, Problem> {
    let allowed = params.each("allowed_domains", |node, name| {
        let text = node.text(name)?;
        let host = read(text);
        if host.is_none() {
            let message = format!("`{}` is not a domain, so it allows nothing", json::excerpt(text));
            compiler.warn(node.at, message, "write the bare domain; its subdomains are included");
        }
        Ok(host.map(Cow::into_owned))
    })?;
    Ok(non_empty(allowed.unwrap_or_default(), params, "allowed_domains")?.into_iter().flatten().collect())
}

/// The host that a URL or a bare authority names, in lower case and without a final dot.
pub(super) fn host_of(text: &str) -> Option<Cow<'_, str>> {
    if is_plain_name(text) { Some(Cow::Borrowed(text)) } else { parse_host(text).map(Cow::Owned) }
}

/// Whether the text is a domain name that a URL parser would leave as it is.
fn is_plain_name(text: &str) -> bool {
    const PLAIN: [bool; 256] = {
        let (mut table, mut byte) = ([false; 256], 0);
        let mut rest = table.as_mut_slice();
        while let [entry, later @ ..] = rest {
            *entry = matches!(byte as u8, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-');
            (rest, byte) = (later, byte + 1);
        }
        table
    };
    let bytes = text.as_bytes();
    // A last label that starts with a digit may make the name an IP address in disguise.
    bytes.iter().all(|&byte| PLAIN.get(usize::from(byte)) == Some(&true))
        && bytes
            .rsplit(|&byte| byte == b'.')
            .next()
            .and_then(<[u8]>::first)
            .is_some_and(u8::is_ascii_lowercase)
}

fn parse_host(text: &str) -> Option<String> {
    let text = text.trim();
    let is_scheme =
        |word: &str| word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
    let rest = match text.split_once("://") {
        Some((scheme, rest)) if is_scheme(scheme) => rest,
        _ => text.strip_prefix("//").unwrap_or(text),
    };
    let authority = rest.split(['/', '?', '#']).next()?;
    // URL parsers disagree about these, so no one host can be vouched for.
    if authority.contains(|c: char| c == '\\' || c.is_whitespace() || c.is_control()) {
        return None;
    }
    if let Ok(address) = authority.parse() {
        return Some(Host::<String>::Ipv6(address).to_string());
    }
    let url = Url::parse(&format!("http://{authority}")).ok()?;
    let host = url.host_str()?;
    Some(host.strip_suffix('.').unwrap_or(host).to_owned())
}

struct DomainAllowlist {
    allowed: Vec<String>,
    /// The members of `target` that are read.
    keys: &'static [&'static str],
    host_of: HostReader,
    needs_host: bool,
}

impl DomainAllowlist {
    fn allows(&self, value: &Value) -> bool {
        let is_address = |host: &str| host.bytes().all(|byte| byte == b'.' || byte.is_ascii_digit());
        let under = |host: &str, domain: &str| {
            host.strip_suffix(domain)
                .is_some_and(|sub| sub.is_empty() || (sub.ends_with('.') && !is_address(domain)))
        };
        (value.is_null() && !self.needs_host)
            || value
                .as_str()
                .and_then(self.host_of)
                .is_some_and(|host| self.allowed.iter().any(|d| under(&host, d)))
    }

    /// The first member of `target` that names a host which is not allowed.
    fn stray<'a>(&self, check: &Check<'a>) -> Option<(&'static str, &'a Value)> {
        let target = check.step.properties.as_ref().and_then(|all| json::member(all, "target")?.as_object());
        let member = |key| target.and_then(|target| json::member(target, key)).unwrap_or(&Value::Null);
        self.keys.iter().map(|&key| (key, member(key))).find(|(_, value)| !self.allows(value))
    }
}

impl Condition for DomainAllowlist {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        Ok(self.stray(check).is_none())
    }

    fn describe(&self, check: &Check<'_>, _passed: bool) -> Finding {
        let Some((key, value)) = self.stray(check) else {
            return Finding::new("the step names no host outside the allowed domains");
        };
        let field = format!("target.{key}");
        let reason = match value.as_str().and_then(self.host_of) {
            Some(host) => format!("`{field}` names {}, which is not an allowed domain", json::excerpt(&host)),
            None => format!("`{field}` names no host that can be checked"),
        };
        Finding::new(reason).with("field", field)
    }
}

fn within_root(params: Table<'_>, compiler: &mut Compiler<'_>) -> Result<Node, Problem> {
    let path = params.optional("field", document::Node::text)?.unwrap_or("target.host");
    let field = compiler.field(path, params.position_of("field"), Tense::Intended)?;
    let verbs = params.each("target_verbs", document::Node::word)?.unwrap_or_default();
    let others: Vec<_> =
        Verb::ALL.iter().copied().filter(|verb| !verbs.is_empty() && !verbs.contains(verb)).collect();
    let exempt = compiler.kinds_with(&others);
    let allows_lists = params.optional("allow_lists", document::Node::flag)?.unwrap_or(false);
    Ok(Node::targeted(compiler.optional_target(params)?, WithinRoot { field, exempt, allows_lists }))
}

struct WithinRoot {
    field: Field,
    exempt: KindSet,
    allows_lists: bool,
}

impl Condition for WithinRoot {
    fn passes(&self, check: &Check<'_>) -> Result<bool, Undecided> {
        let exempt = self.exempt.contains(check.kind);
        let Some(root) = check.context.project_root.as_deref().filter(|root| !root.is_empty() && !exempt)
        else {
            return Ok(true);
        };
        let test = |value: &Value| {
            let is_inside = |path: &Value| path.as_str().is_some_and(|path| stays_inside(path, root));
            let list = value.as_array().filter(|_| self.allows_lists);
            Ok::<_, Undecided>(
                value.is_null() || is_inside(value) || list.is_some_and(|paths| paths.iter().all(is_inside)),
            )
        };
        let outcomes = (test(&check.value(&self.field))?, check.is_negated());
        self.field.at_worst((check.step, Tense::Intended), outcomes, test)
    }

    fn describe(&self, _: &Check<'_>, passed: bool) -> Finding {
        let names = if passed { "names no path outside" } else { "is not a path inside" };
        Finding::new(format!("`{}` {names} the project root", self.field)).with("field", self.field.as_str())
    }
}

/// Resolves `path` against `root` as text. Links are not followed.
fn stays_inside(path: &str, root: &str) -> bool {
    let has_drive =
        |text: &str| matches!(text.as_bytes(), [letter, b':', ..] if letter.is_ascii_alphabetic());
    if has_drive(root) || root.starts_with(r"\\") {
        // Windows takes either slash and any letter case, and a drive starts an absolute path.
        let posix = |text: &str| {
            format!("{}{}", if has_drive(text) { "/" } else { "" }, text.replace('\\', "/").to_lowercase())
        };
        return stays_inside(&posix(path), &posix(root));
    }
    if path.starts_with('~') || (path.starts_with('/') && !root.starts_with('/')) {
        return false;
    }
    let base = resolve(Vec::new(), root, root.starts_with('/'));
    let start = if path.starts_with('/') { Vec::new() } else { base.clone() };
    resolve(start, path, root.starts_with('/'))
        .strip_prefix(base.as_slice())
        .is_some_and(|rest| !rest.contains(&".."))
}

fn resolve<'a>(mut parts: Vec<&'a str>, path: &'a str, absolute: bool) -> Vec<&'a str> {
    for part in path.split('/').filter(|part| !matches!(*part, "" | ".")) {
        match part {
            ".." if absolute || parts.last().is_some_and(|last| *last != "..") => drop(parts.pop()),
            _ => parts.push(part),
        }
    }
    parts
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_are_read_as_a_url_parser_reads_them() {
        for (text, host) in [
            ("API.Example.com.:443", Some("api.example.com")),
            ("https://example.com@evil.test/a", Some("evil.test")),
            ("evil.test/?next=https://example.com", Some("evil.test")),
            ("evil.test#.example.com", Some("evil.test")),
            ("postgres://user:pw@DB.example.com:5432/x", Some("db.example.com")),
            ("bücher.example", Some("xn--bcher-kva.example")),
            ("0x7f.1", Some("127.0.0.1")),
            ("::1", Some("[::1]")),
            (r"example.com\@evil.test", None),
            ("evil.test\n.example.com", None),
            ("/example.com/file", None),
            ("file:///example.com", None),
            ("", None),
        ] {
            assert_eq!(host_of(text).as_deref(), host, "{text}");
        }
    }

    #[test]
    fn paths_are_resolved_as_text() {
        for (path, root, inside) in [
            ("a/../b", "/srv/app/", true),
            ("/srv/app", "/srv/app", true),
            ("../app/x", "/srv/app", true),
            ("/../../srv/app/x", "/srv/app", true),
            ("/etc/passwd", "/", true),
            ("/srv/application/a", "/srv/app", false),
            ("a/../../b", "/srv/app", false),
            ("~/x", "/srv/app", false),
            ("../x", ".", false),
            ("../x", "..", false),
            ("/app/x", "app", false),
            (r"c:\work\APP\x", r"C:\work\app", true),
            (r"..\secrets", r"C:\work\app", false),
            (r"D:\work\app\x", r"C:\work\app", false),
        ] {
            assert_eq!(stays_inside(path, root), inside, "{path} in {root}");
        }
    }
}
