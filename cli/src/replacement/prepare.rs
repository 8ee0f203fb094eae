//! The files of a replacement: the new node's folder, and the configs of those who call it.
//!
//! Everything is checked, and every edit is made in memory, before the first file is written.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use staircase_client::{Address, Client, ClientConfig, Role, Security};
use staircase_net::{config, tls};
use staircase_proto::{Identity, KeyId};

use super::ReplaceArgs;
use super::config_text::ConfigText;
use super::fill::key_shown;
use super::record::Record;
use crate::setup::authority::{Issued, parse_certificate};
use crate::setup::folder::{self, CERT_FILE, KEY_FILE, NODE_FILE};
use crate::setup::{init, node_keys};
use crate::shell::console::note;
use crate::shell::exit::usage;
use crate::shell::files::{private_folder, write_private};

/// What the files now say.
pub(super) struct Prepared {
    /// Where the new node is to be reached.
    pub(super) address: Address,
    /// Its key; `None` without TLS.
    pub(super) key: Option<KeyId>,
    /// Every other key that the node is known to have had. They are revoked.
    pub(super) old_keys: Vec<KeyId>,
    /// The keys that the new node's config revokes; `None` if its folder has left.
    pub(super) refused: Option<Vec<KeyId>>,
    /// The configs that this run changed.
    pub(super) edited: Vec<PathBuf>,
}

/// Whoever answers as the node before anything is changed.
struct Answering {
    key: Option<KeyId>,
}

/// Where the new node's folder comes from.
enum Origin {
    /// This run writes it, with these credentials unless there is no TLS.
    New(Option<Issued>),
    /// An earlier run wrote it, with this key.
    Earlier(Option<KeyId>),
}

struct Preparation<'a> {
    args: &'a ReplaceArgs,
    dir: &'a Path,
    node: usize,
    /// The admin's config, as it was.
    config: &'a ClientConfig,
    address: Address,
    out: PathBuf,
}

pub(super) async fn run(args: &ReplaceArgs) -> Result<Prepared> {
    let dir = &args.signing.dir;
    let node = args.node();
    let client = Client::new(ClientConfig::load(folder::client_file(dir))?)?;
    client.as_ref().require(Role::Admin)?;
    let config = client.config();
    let Some(old_address) = config.nodes().get(node - 1) else {
        let n = config.nodes().len();
        return Err(usage(format!("there is no node {node}; the cluster has {n}")).into());
    };
    let address = args.address.as_ref().unwrap_or(old_address).clone();
    if address.port() == 0 {
        return Err(usage("--address needs the node's own port, and not 0").into());
    }
    // One spelling, with or without a slash at the end.
    let out = std::path::absolute(&args.out)?.components().collect();

    let answering = look_around(&client, node).await;
    Preparation { args, dir, node, config, address, out }.carry_out(answering)
}

/// Asks the nodes how they are, and warns of others that cannot help to fill the new one.
async fn look_around(client: &Client, node: usize) -> Option<Answering> {
    let statuses = client.node_status().await;
    for (other, status) in (1..).zip(&statuses).filter(|(other, _)| *other != node) {
        match status {
            Ok(status) if status.joining => note(format_args!(
                "warning: node {other} is still joining; it is safer to replace one at a time"
            )),
            Ok(_) => {}
            Err(failure) => note(format_args!("warning: another node is down too: {failure}")),
        }
    }
    statuses[node - 1].as_ref().ok()?;
    Some(Answering { key: key_shown(client, node).await.ok().flatten() })
}

impl Preparation<'_> {
    fn carry_out(self, answering: Option<Answering>) -> Result<Prepared> {
        let origin = self.origin(answering.as_ref())?;
        let key = match &origin {
            Origin::New(Some(issued)) => Some(issued.key_id()?),
            Origin::New(None) => None,
            Origin::Earlier(key) => *key,
        };
        if let Some(answering) = &answering {
            self.check_old_node_may_go(answering, &origin)?;
        }
        let old_keys = self.old_keys(answering.and_then(|answering| answering.key), key)?;
        let mut configs = self.callers_configs(&old_keys)?;
        let new_config = match origin {
            Origin::New(_) => Some(self.new_node_config(&configs)?),
            Origin::Earlier(_) => None,
        };
        let refused = match &new_config {
            Some(config) => Some(config.revoked()?),
            None => {
                let written = self.read_if_there(&self.out.join(NODE_FILE))?;
                written.map(|config| config.revoked()).transpose()?
            }
        };
        configs.extend(self.moved_node_configs(&origin)?);

        for known in old_keys.iter().chain(&key) {
            node_keys::add(self.dir, self.node, *known)?;
        }
        if let (Origin::New(issued), Some(new_config)) = (&origin, &new_config) {
            self.write_folder(issued.as_ref(), key, new_config)?;
        }
        configs.retain(|config| config.is_changed);
        configs.iter().try_for_each(ConfigText::save)?;
        let edited = configs.into_iter().map(|config| config.path).collect();
        Ok(Prepared { address: self.address, key, old_keys, refused, edited })
    }

    fn has_tls(&self) -> bool {
        matches!(self.config.security(), Security::Tls(_))
    }

    fn origin(&self, answering: Option<&Answering>) -> Result<Origin> {
        let Self { node, out, .. } = self;
        match Record::load(self.dir, *node)?.filter(|record| record.out == *out) {
            Some(record) if record.is_written => {
                self.go_on_with(&record, answering)?;
                return Ok(Origin::Earlier(record.key));
            }
            Some(_) => {}
            None if fs::read_dir(out).is_ok_and(|mut entries| entries.next().is_some()) => {
                // A replacement that has ended leaves no record, but its node shows the folder's key.
                let key = self.key_in(out).filter(|(holder, _)| *holder == Identity::Node(*node));
                let key = key.map(|(_, key)| key);
                let is_running = answering.is_some_and(|answering| answering.key == key);
                ensure!(
                    is_running && out.join(NODE_FILE).exists(),
                    "{out:?} is not empty; a new node needs a new or empty folder"
                );
                note(format_args!("Node {node} is running with the files in {out:?} already."));
                return Ok(Origin::Earlier(key));
            }
            None => {}
        }
        Ok(Origin::New(self.has_tls().then(|| self.issue()).transpose()?))
    }

    /// Going on keeps the record's key valid, which is wrong if its node is the one that is now lost.
    fn go_on_with(&self, record: &Record, answering: Option<&Answering>) -> Result<()> {
        let node = self.node;
        let earlier = format!("replacement of node {node} that began on {}", record.began_text());
        let Some(key) = record.key else {
            note(format_args!(
                "Going on with the {earlier}. If its new folder is lost, start again with another \
                 --out."
            ));
            return Ok(());
        };
        let or_else = "If that key's folder or disk is lost or stolen, start again with another \
                       --out, which revokes it";
        if let Some(why) = record.why_it_may_be_over() {
            ensure!(
                answering.is_some() || self.args.yes,
                "this --out belongs to the {earlier}, with the key {key}; {why}, and the node does \
                 not answer now. {or_else}. To go on and keep it valid, pass --yes"
            );
        }
        note(format_args!("Going on with the {earlier}. The key {key} stays valid. {or_else}."));
        Ok(())
    }

    /// Credentials that are known to work, before anyone travels with them.
    fn issue(&self) -> Result<Issued> {
        let cluster = self.config.cluster();
        let holder = Identity::Node(self.node);
        let issued = self.args.signing.issue(cluster, &holder)?;
        tls::check_server(self.config.security(), &issued.credentials()?, cluster, &holder)
            .context("the admin's config does not trust the certificates of this CA")?;
        Ok(issued)
    }

    /// A slip in the number would shut a sound node out, just when another is lost.
    fn check_old_node_may_go(&self, answering: &Answering, origin: &Origin) -> Result<()> {
        let node = self.node;
        if matches!(origin, Origin::Earlier(key) if *key == answering.key) {
            return Ok(());
        }
        // Without TLS, nothing but the address tells the new node from the old.
        if !self.has_tls() && self.address == self.config.nodes()[node - 1] {
            bail!("node {node} still answers; stop it first");
        }
        ensure!(
            self.args.yes,
            "node {node} still answers; stop it first, or pass --yes. Its shares will not be used, \
             and an object that needs all of its shares would be lost"
        );
        Ok(())
    }

    /// The holder and the key of the certificate in `folder`, if it is one of this cluster.
    fn key_in(&self, folder: &Path) -> Option<(Identity, KeyId)> {
        let pem = config::read(&folder.join(CERT_FILE)).ok()?;
        let certificate = parse_certificate(pem.as_bytes()).ok()?;
        let is_ours = certificate.cluster == *self.config.cluster();
        is_ours.then_some((certificate.identity, certificate.key_id))
    }

    /// Every key but `new` that the node is known to have had.
    fn old_keys(&self, shown: Option<KeyId>, new: Option<KeyId>) -> Result<Vec<KeyId>> {
        let Self { dir, node, args, .. } = *self;
        if !self.has_tls() {
            ensure!(args.revoke.is_empty(), usage("a cluster without TLS has no keys to revoke"));
            return Ok(Vec::new());
        }
        if let Some(new) = new.filter(|new| args.revoke.contains(new)) {
            bail!(
                "--revoke names {new}, which is the key that this --out gives node {node}; to revoke \
                 it, start again with another --out"
            );
        }
        let mut known = Vec::new();
        for number in 1..=self.config.nodes().len() {
            known.extend(
                node_keys::of(dir, number)?.into_iter().map(|key| (Identity::Node(number), key)),
            );
        }
        known.extend(fs::read_dir(dir)?.flatten().filter_map(|entry| self.key_in(&entry.path())));
        let is_this_node = |holder: &Identity| *holder == Identity::Node(node);
        for (holder, key) in known.iter().filter(|(holder, _)| !is_this_node(holder)) {
            ensure!(!args.revoke.contains(key), "{key} is the key of {holder}, not of node {node}");
        }

        let own = known.into_iter().filter(|(holder, _)| is_this_node(holder)).map(|(_, key)| key);
        let mut keys = Vec::new();
        for key in own.chain(shown).chain(args.revoke.iter().copied()) {
            if Some(key) != new && !keys.contains(&key) {
                keys.push(key);
            }
        }
        Ok(keys)
    }

    fn read_if_there(&self, file: &Path) -> Result<Option<ConfigText>> {
        file.try_exists()?.then(|| ConfigText::read(file, self.config.cluster())).transpose()
    }

    /// The configs of those who call the node, with its new address and its old keys revoked.
    fn callers_configs(&self, old_keys: &[KeyId]) -> Result<Vec<ConfigText>> {
        let in_dir = [folder::client_file, folder::dealer_file, folder::gateway_file];
        let in_dir = in_dir.map(|file| file(self.dir));
        let mut configs = Vec::new();
        for file in in_dir.iter().filter(|file| file.exists()).chain(&self.args.also) {
            configs.push(ConfigText::read_callers(file, self.config.cluster())?);
        }
        let today = time::OffsetDateTime::now_utc().date();
        let comment = format!("node {}, replaced on {today}", self.node);
        for config in &mut configs {
            // A caller may reach the node by an address of its own, which stays unless the node moves.
            if self.args.address.is_some() {
                config.set_node(self.node, self.config.nodes().len(), &self.address)?;
            }
            old_keys.iter().try_for_each(|&key| config.revoke(key, &comment))?;
        }
        Ok(configs)
    }

    /// The old node's config if the admin has kept it, and else one as `init` writes it.
    fn new_node_config(&self, callers: &[ConfigText]) -> Result<ConfigText> {
        let old_file = folder::node_file(self.dir, self.node);
        let mut config = self.read_if_there(&old_file)?.unwrap_or_else(|| {
            let security = init::security_lines(self.has_tls().then_some(""));
            let text = init::node_text(self.config.cluster(), self.node, &self.address, &security);
            ConfigText::new(old_file, text)
        });
        config.set_credentials_beside()?;
        if self.args.address.is_some() {
            config.set_listen(&self.address.for_listening())?;
        }

        // A new node must not let in a caller whom the others have shut out.
        let mut nodes = Vec::new();
        for number in 1..=self.config.nodes().len() {
            nodes.extend(self.read_if_there(&folder::node_file(self.dir, number))?);
        }
        for other in callers.iter().chain(&nodes) {
            let name = other.path.file_name().unwrap_or_default();
            for key in other.revoked()? {
                config.revoke(key, &format!("as in {name:?}"))?;
            }
        }
        Ok(config)
    }

    /// The node's own configs that are here already, with the new address: the admin's copy, which is
    /// the model for the next replacement, and one from an earlier run, whose address may have been a slip.
    fn moved_node_configs(&self, origin: &Origin) -> Result<Vec<ConfigText>> {
        let mut configs = Vec::new();
        if self.address != self.config.nodes()[self.node - 1] {
            configs.extend(self.read_if_there(&folder::node_file(self.dir, self.node))?);
            if matches!(origin, Origin::Earlier(_)) {
                configs.extend(self.read_if_there(&self.out.join(NODE_FILE))?);
            }
        }
        for config in &mut configs {
            config.set_listen(&self.address.for_listening())?;
        }
        Ok(configs)
    }

    fn write_folder(
        &self,
        issued: Option<&Issued>,
        key: Option<KeyId>,
        config: &ConfigText,
    ) -> Result<()> {
        private_folder(&self.out)?;
        let mut record = Record::new(self.out.clone(), key);
        record.save(self.dir, self.node)?;
        if let Some(issued) = issued {
            // Only a run that was cut short can have left a key here, and it is among the old ones.
            let _ = fs::remove_file(self.out.join(KEY_FILE));
            issued.save(&self.out)?;
        }
        write_private(&self.out.join(NODE_FILE), config.text())?;
        record.is_written = true;
        record.save(self.dir, self.node)
    }
}
