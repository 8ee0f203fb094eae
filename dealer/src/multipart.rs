//! Storing an object in parts, which may come in any order, at once, and from several processes.

use staircase_client::{Error, PutOptions, PutReport};
use staircase_cluster::{Lowering, Multipart, Upload, options_no_weaker_than};

use crate::Dealer;

/// What the names of parts start with. An upload's id and a slash come next.
const PARTS: &str = ".parts/";

/// Hex digits in an upload's id.
const ID_LEN: usize = 32;

/// An object that is being stored in parts. Nothing is visible under its name until
/// [`complete`](Self::complete), which joins the parts without sending them again.
///
/// Each part is an object under `.parts/ID/`, and stays until the upload is completed or aborted.
///
/// ```no_run
/// # use staircase_client::{Attributes, Error, PutOptions};
/// # async fn example(dealer: staircase_dealer::Dealer) -> Result<(), Error> {
/// let upload = dealer.begin_multipart("backup.tar")?;
/// for (number, data) in [(2, "world"), (1, "hello, ")] {
///     let mut part = upload.upload_part(number, &PutOptions::default()).await?;
///     part.write(data.into()).await?;
///     part.finish(Attributes::default()).await?;
/// }
/// upload.complete(&[1, 2], PutOptions::default()).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct MultipartUpload {
    dealer: Dealer,
    id: String,
    parts: Multipart,
}

impl Dealer {
    /// Begins an upload for `name`, with a new id. It asks no node.
    pub fn begin_multipart(&self, name: &str) -> Result<MultipartUpload, Error> {
        let random = u128::from_be_bytes(self.client.as_ref().host.random_bytes());
        self.multipart(name, &format!("{random:0ID_LEN$x}"))
    }

    /// The upload for `name` that has this [id](MultipartUpload::id), in any process.
    pub fn multipart(&self, name: &str, id: &str) -> Result<MultipartUpload, Error> {
        if id.len() != ID_LEN || !id.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(Error::UploadId);
        }
        let parts = Multipart::new(self.client.as_ref(), name, format!("{PARTS}{id}/"))?;
        Ok(MultipartUpload { dealer: self.clone(), id: id.to_owned(), parts })
    }
}

impl MultipartUpload {
    /// What [`Dealer::multipart`] takes to go on with it. An id is for one upload only.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Starts the put of a part, which replaces any of that number. Numbers are from 1 to 10,000.
    ///
    /// Give every part and the completion the same k, z and steps. If none is set, the part is no
    /// weaker than the cluster's scheme, or than the object that it is to replace.
    pub async fn upload_part(&self, number: u32, options: &PutOptions) -> Result<Upload, Error> {
        if options.names_a_scheme() {
            return self.parts.upload_part(number, options, Lowering::IfSchemeNamed).await;
        }
        let client = self.dealer.client();
        let current = match client.stat(self.parts.name().as_str()).await {
            Err(Error::NotFound(_)) => None,
            current => Some(current?),
        };
        let options = options_no_weaker_than(client.config().scheme(), &current);
        self.parts.upload_part(number, &options, Lowering::Never).await
    }

    /// Makes the parts with these ascending numbers the object, and deletes all the parts. It needs
    /// the roles reader and writer.
    ///
    /// The parts are linked, which takes a moment whatever their size. They are read back and dealt
    /// again only if the cluster is at level 1, or if they do not all have a scheme that the object
    /// may have.
    ///
    /// If this fails, nothing is lost: call it again. Called again with the same numbers after it has
    /// linked the parts, it succeeds for as long as the object has not been replaced or refreshed. After
    /// it has dealt them again, it fails with [`Error::MissingPart`], although the object is stored.
    pub async fn complete(&self, numbers: &[u32], options: PutOptions) -> Result<PutReport, Error> {
        let report = match self.join(numbers, options).await {
            Ok(report) => report,
            // An earlier try, or a rival, may have got there first.
            Err(error) => match self.parts.confirm_link(numbers).await {
                Ok(Some(report)) => report,
                Err(unconfirmed @ Error::Unconfirmed { .. }) => return Err(unconfirmed),
                Ok(None) | Err(_) => return Err(error),
            },
        };
        if let Err(error) = self.parts.remove_parts().await {
            tracing::warn!(id = self.id, %error, "parts of a complete upload may be left; abort it");
        }
        Ok(report)
    }

    async fn join(&self, numbers: &[u32], options: PutOptions) -> Result<PutReport, Error> {
        let parts = self.parts.open(numbers).await?;
        self.parts.join(&parts, &options).await?.finish(options.attributes).await
    }

    /// Deletes the parts. It does nothing to an object that they have been made into.
    pub async fn abort(&self) -> Result<(), Error> {
        self.parts.remove_parts().await
    }
}
