//! The `--auth` file: which credential is whose.
//!
//! A token may have been pasted anywhere in it, so errors give the place and never quote the text.

use std::collections::{BTreeSet, HashMap};
use std::hash::{Hash, Hasher};
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::peer::{self, Name};
use super::{Files, unknown};
use crate::decider::{Caller, Role};
use crate::document::{self, Node, Problem, Shape, Table, closest};
use crate::model::{Error, Named};

const CREDENTIALS: [&str; 7] =
    ["token", "token_sha256", "token_env", "token_file", "spiffe_id", "dns_name", "common_name"];
const GUESSABLE_BELOW_BYTES: usize = 16;

/// Tokens are kept and compared only as digests, so timing tells nothing of one, not even its length.
#[derive(Eq)]
struct TokenDigest([u8; 32]);

impl TokenDigest {
    fn of(token: &[u8]) -> Self {
        Self(Sha256::digest(token).into())
    }
}

impl PartialEq for TokenDigest {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl Hash for TokenDigest {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0);
    }
}

#[derive(Default)]
pub(crate) struct Callers {
    by_token: HashMap<TokenDigest, Arc<Caller>>,
    by_name: HashMap<Name, Arc<Caller>>,
}

impl Callers {
    pub(super) fn with_token(&self, token: &[u8]) -> Result<Arc<Caller>, Error> {
        self.by_token.get(&TokenDigest::of(token)).cloned().ok_or_else(|| unknown("the token is not known"))
    }

    pub(super) fn with_certificate(&self, names: &[Name]) -> Result<Arc<Caller>, Error> {
        let refusal = |fault| unknown(format!("the certificate of {} {fault}", peer::describe(names)));
        let mut callers = names.iter().filter_map(|name| self.by_name.get(name));
        let caller = callers.next().ok_or_else(|| refusal("belongs to no caller"))?;
        if callers.any(|other| !Arc::ptr_eq(caller, other)) {
            return Err(refusal("has the names of several callers"));
        }
        Ok(Arc::clone(caller))
    }

    pub(super) fn load(path: &Path, files: &mut Files) -> anyhow::Result<Self> {
        let name = path.to_string_lossy();
        let bytes = files.read(path).with_context(|| format!("{name} cannot be read"))?;
        let directory = path.parent().unwrap_or(path);
        let callers = document::parse(&name, &bytes).and_then(|root| Self::read(&root, directory, files));
        Ok(callers.map_err(|problem| problem.in_file(&name, None))?)
    }

    fn read(root: &Node, directory: &Path, files: &mut Files) -> Result<Self, Problem> {
        let entries = table(root, "the file", &["callers"])?.required("callers", |node, _| {
            node.list("").map_err(|_| Problem::new(node.at, "`callers` must be a list"))
        })?;
        let keys = [&["name", "role", "agents"][..], &CREDENTIALS].concat();
        let mut callers = Self::default();
        for entry in entries {
            let entry = table(entry, "a caller", &keys)?;
            let caller = Arc::new(caller(entry)?);
            let credentials: Vec<_> = CREDENTIALS
                .into_iter()
                .flat_map(|key| entry.get(key).into_iter().flat_map(items).map(move |node| (key, node)))
                .collect();
            if credentials.is_empty() {
                return Err(Problem::new(entry.at, "this caller has no credential")
                    .help(format!("give one of: {}", CREDENTIALS.join(", "))));
            }
            for (key, node) in credentials {
                let earlier = callers
                    .add(&caller, key, text(node, key)?, directory, files)
                    .map_err(|fault| Problem::new(node.at, format!("`{key}` {fault}")))?;
                if let Some(earlier) = earlier.filter(|earlier| !Arc::ptr_eq(earlier, &caller)) {
                    return Err(Problem::new(node.at, format!("{} has this credential too", earlier.name)));
                }
            }
        }
        Ok(callers)
    }

    /// Gives `caller` a credential, and returns whoever had it before.
    fn add(
        &mut self,
        caller: &Arc<Caller>,
        key: &str,
        value: &str,
        directory: &Path,
        files: &mut Files,
    ) -> Result<Option<Arc<Caller>>, String> {
        let mut named = |name| match value.contains('*') {
            true => Err("is matched exactly, and cannot hold `*`".into()),
            false => Ok(self.by_name.insert(name, Arc::clone(caller))),
        };
        let digest = match key {
            "spiffe_id" if !value.starts_with("spiffe://") => return Err("must start with spiffe://".into()),
            "spiffe_id" => return named(Name::Uri(value.into())),
            "dns_name" => return named(Name::dns(value)),
            "common_name" => return named(Name::Common(value.into())),
            "token_sha256" => {
                let mut digest = [0; 32];
                hex::decode_to_slice(value, &mut digest).map_err(|_| "must be 64 hexadecimal digits")?;
                TokenDigest(digest)
            }
            "token_env" => {
                digest_of(&std::env::var(value).map_err(|_| "names a variable that is not set")?, caller)?
            }
            "token_file" => {
                let bytes = files.read(&directory.join(value)).map_err(|e| format!("cannot be read: {e}"))?;
                digest_of(&document::decode(&bytes).map_err(|_| "does not hold text")?, caller)?
            }
            _ => digest_of(value, caller)?,
        };
        Ok(self.by_token.insert(digest, Arc::clone(caller)))
    }
}

fn digest_of(token: &str, caller: &Caller) -> Result<TokenDigest, &'static str> {
    let token = token.trim();
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("must give one token, in ASCII with no spaces");
    }
    if token.starts_with("${") {
        return Err("is not expanded; name a variable with `token_env`");
    }
    if token.len() < GUESSABLE_BELOW_BYTES {
        tracing::warn!("--auth: a token of {} is short enough to be guessed", caller.name);
    }
    Ok(TokenDigest::of(token.as_bytes()))
}

fn caller(entry: Table<'_>) -> Result<Caller, Problem> {
    let name = entry.required("name", text)?;
    let role = entry.required("role", |node, key| {
        let wrong = || Problem::new(node.at, format!("`role` must be one of: {}", Role::names().join(", ")));
        Role::parse(text(node, key)?).ok_or_else(wrong)
    })?;
    let agents = match entry.get("agents") {
        Some(node) => agents(node)?,
        None if role == Role::Admin => None,
        None => {
            return Err(Problem::new(entry.at, "`agents` is missing")
                .help("list this caller's agent ids, or write \"*\" for all"));
        }
    };
    Ok(Caller { name: crate::model::json::printable(name).into(), role, agents })
}

fn agents(node: &Node) -> Result<Option<BTreeSet<String>>, Problem> {
    let id = |node: &Node| match node.scalar().and_then(|value| value.as_u64()) {
        Some(number) => Ok(number.to_string()),
        None => match text(node, "agents")? {
            id if id.contains('*') && id != "*" => Err(Problem::new(node.at, "an agent id is no pattern")
                .help("list each id, or write \"*\" for all")),
            id => Ok(id.to_string()),
        },
    };
    let ids = items(node).iter().map(id).collect::<Result<BTreeSet<_>, _>>()?;
    Ok((!ids.contains("*")).then_some(ids))
}

/// A list's items, or one value that stands for a list of one.
fn items(node: &Node) -> &[Node] {
    match &node.shape {
        Shape::List(items) => items,
        _ => std::slice::from_ref(node),
    }
}

fn text<'a>(node: &'a Node, key: &str) -> Result<&'a str, Problem> {
    let text = node.text(key).ok().map(str::trim).filter(|text| !text.is_empty());
    text.ok_or_else(|| Problem::new(node.at, format!("`{key}` must be text")).help("put it in quotes"))
}

fn table<'a>(node: &'a Node, what: &str, keys: &[&str]) -> Result<Table<'a>, Problem> {
    let listed = || format!("its keys are: {}", keys.join(", "));
    let table = node
        .table(what)
        .map_err(|_| Problem::new(node.at, format!("{what} must be a mapping")).help(listed()))?;
    match table.entries.iter().find(|entry| !keys.contains(&entry.key.as_str())) {
        None => Ok(table),
        Some(entry) => Err(Problem::new(entry.key_at, format!("{what} has an unknown key"))
            .help(closest(&entry.key, keys).map_or_else(listed, |near| format!("did you mean `{near}`?")))),
    }
}
