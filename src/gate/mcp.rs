//! One request to an MCP route: its session, its message, and what must be done to its answer.

use std::sync::Arc;

use http::header::{ACCEPT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ORIGIN, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use serde_json::json;

use super::approval::Action;
use super::examine::Judged;
use super::json_rpc::Envelope;
use super::{Asker, Findings, Gate, Question, Route};
use crate::crypto::Seal;
use crate::policy::document::{self, Document, Format};
use crate::policy::mcp::{Intent, Kind, ListFilter, Mcp, Message};
use crate::policy::{Dues, Facts, Refusal, check_scopes, sole_header};
use crate::token::Delegation;

pub const SESSION: HeaderName = HeaderName::from_static("mcp-session-id");
const PURPOSE: &str = "McpSession";
const LONGEST_NAME: usize = 200;

pub struct McpExchange {
    policy: Arc<Mcp>,
    seal: Seal,
    owner: String,
    /// The server's own id for it.
    session: Option<HeaderValue>,
    asks_for_a_list: bool,
}

impl Gate {
    /// A client's session id is the server's with our tag after it, so no replica need remember it.
    pub(super) fn open_exchange(
        &self,
        route: &Route,
        policy: &Arc<Mcp>,
        question: &Question,
        token: Option<&Delegation>,
    ) -> Result<McpExchange, Refusal> {
        let Question { target, headers, asker, .. } = *question;
        if asker == Asker::OtherProxy {
            return Err(Refusal::ProxyRequired);
        }
        // What the server has below its endpoint is no part of MCP, and no rule here would cover it.
        if target.path.split('/').filter(|segment| !segment.is_empty()).count() > route.depth {
            return Err(Refusal::NoRoute);
        }
        let allowed = [Method::POST, Method::GET, Method::DELETE];
        if !allowed.contains(target.method) {
            return Err(Refusal::MethodNotAllowed { allowed: allowed.into() });
        }
        if headers
            .get_all(UPGRADE)
            .iter()
            .any(|it| String::from_utf8_lossy(it.as_bytes()).to_lowercase().contains("websocket"))
        {
            return Err(Refusal::BadMcpMessage("A WebSocket would carry calls past the policy."));
        }
        // The transport demands this, against DNS rebinding.
        let welcome = |origin: &HeaderValue| {
            *origin == *self.public_url
                || *origin == route.resource.origin
                || route.cors.as_ref().is_some_and(|cors| cors.allowed(Some(origin)).is_some())
        };
        if !headers.get_all(ORIGIN).iter().all(welcome) {
            return Err(Refusal::OriginNotAllowed);
        }
        let names = token.map(|it| (&*it.issuer_name, &it.subject.0, it.actor().map(|it| &it.0)));
        let owner = json!([route.resource.name, names]).to_string();
        let own = |tagged: &str| {
            let (id, tag) = tagged.rsplit_once('.')?;
            self.seal.verifies(PURPOSE, &format!("{owner} {id}"), tag).then(|| id.parse().ok())?
        };
        let session = sole_header(headers, SESSION.as_str())?;
        let session = session.map(|it| own(it).ok_or(Refusal::UnknownSession)).transpose()?;
        Ok(McpExchange {
            policy: policy.clone(),
            seal: self.seal.clone(),
            owner,
            session,
            asks_for_a_list: false,
        })
    }
}

impl McpExchange {
    pub(super) fn judge(
        &mut self,
        route: &Route,
        facts: &Facts,
        body: &[u8],
        findings: &mut Findings,
    ) -> Result<Judged, Refusal> {
        let (mut dues, posts) = (Dues::default(), facts.target.method == Method::POST);
        if posts == body.is_empty() {
            return Err(Refusal::BadMcpMessage(
                "A POST has a message, and nothing else has a body.",
            ));
        }
        if posts && Format::of(facts.headers)? != Format::Json {
            return Err(Refusal::UnsupportedBody("Send the message as JSON."));
        }
        let document = Document::of_body(facts.headers, body)?;
        if let Some(terms) = &route.terms {
            terms.judge(facts, &document, &mut dues, &mut findings.trace)?;
        }
        if !posts {
            return Ok(Judged::default());
        }
        let message = Message::read(&document)?;
        let is_tool_call = message.method == Some("tools/call");
        let id = message.id.filter(|it| matches!(it, Document::Number(_) | Document::Text(_)));
        let id = id.map_or("null".into(), Document::canonical);
        findings.message = Some(Box::new(Envelope { id, is_tool_call }));
        let intent = message.intent()?;
        if let Intent::Use(kind, name, _) = intent {
            findings.used = Some((kind, name[..name.floor_char_boundary(LONGEST_NAME)].into()));
        }
        message.check_headers(facts.headers)?;
        self.asks_for_a_list = matches!(intent, Intent::List);

        let rules = self.policy.rules_for(&intent)?;
        if let Some(token) = facts.token {
            // All of them, since some clients replace their scopes with those of the challenge.
            let mut required = route.rules.scopes.clone();
            for scope in rules.iter().flat_map(|rule| &rule.scopes) {
                if !required.iter().any(|it| it == scope) {
                    required.push(scope.into());
                }
            }
            check_scopes(token, &required)?;
        }
        let Intent::Use(kind, name, arguments) = intent else { return Ok(Judged::default()) };
        let uri = Document::Object(vec![("uri".into(), Document::Text(name.into()))]);
        let arguments = if kind == Kind::Resource { &uri } else { arguments };
        let terms = || rules.iter().filter_map(|rule| rule.terms.as_ref());
        for terms in terms() {
            terms.judge(facts, arguments, &mut dues, &mut findings.trace)?;
        }
        let action = dues.approval.as_ref().map(|_| {
            let title = format!("{} {name}", kind.as_str());
            Action::of_message(
                facts,
                body,
                (title, [arguments, message.answers()?]),
                terms().map(|it| &it.reads),
            )
        });
        Ok(Judged { dues, action: action.transpose()? })
    }

    pub fn edit_request(&self, headers: &mut HeaderMap) {
        // It has been checked, and the server would compare it with a host that the client never saw.
        headers.remove(ORIGIN);
        // A list must be read to be filtered.
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        if let Some(id) = &self.session {
            headers.insert(SESSION, id.clone());
        }
    }

    /// Returns the filter that the body must go through.
    pub fn edit_response(
        &self,
        headers: &mut HeaderMap,
        succeeded: bool,
    ) -> Result<Option<Box<ListFilter>>, Refusal> {
        if let Some(id) = headers.remove(SESSION).as_ref().and_then(|id| id.to_str().ok()) {
            let tag = self.seal.tag(PURPOSE, &format!("{} {id}", self.owner));
            headers.extend(format!("{id}.{tag}").parse().map(|tagged| (SESSION, tagged)));
        }
        let kind = headers.get(CONTENT_TYPE).map(|it| it.as_bytes().to_ascii_lowercase());
        let streams = kind.is_some_and(|it| it.starts_with(b"text/event-stream"));
        if !(streams || (self.asks_for_a_list && succeeded)) {
            return Ok(None);
        }
        let encoded =
            |_| Refusal::UpstreamFailed("the MCP server compressed its answer unasked".into());
        document::check_unencoded(headers).map_err(encoded)?;
        headers.remove(CONTENT_LENGTH);
        Ok(Some(Box::new(ListFilter::new(self.policy.clone(), streams))))
    }
}
