//! A program's memory, and the cores that run on it.

use crate::frames::Frame;
use crate::held::HeldFrames;
use crate::paging;
use crate::policy::Policies;
use crate::replicas::{self, NodeTables};
use crate::shared::{ObjectCache, Shared};
use crate::vdso;
use crate::view::{Pages, View};
use arrayvec::ArrayVec;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::SeqCst};
use crossbeam_utils::CachePadded;
use tutti_arch::calls::ServeCalls;
use tutti_arch::{Lock, clock, cores, tables};
use tutti_base::{MAX_NODES, NodeSet, Waiter};
use tutti_vm::{AddressSpace, PAGE, Replicas, Usage};

/// A generous guess at the areas of a memory whose own have never been counted.
const FIRST_AREAS: u64 = 1024;

static CACHE: ObjectCache<UserMemory> = ObjectCache::new();

/// The lower half of the addresses, as one process sees it.
pub struct UserMemory {
    /// Every fault reads this, so it shares no line with what is written.
    pages: CachePadded<Pages>,
    /// From the end of the program's data to its break.
    pub heap: Lock<Range<u64>>,
    /// The bits of the marks that `mlockall` wants on new mappings. A fork has none.
    pub future_lock: AtomicU8,
    /// The `membarrier` commands by which it has registered.
    pub barriers: AtomicU32,
    /// How many areas it had when they were last counted, and one more for each mapping of an object since.
    pub areas: AtomicU64,
    pub(crate) cleared: AtomicBool,
    peak_bytes: AtomicU64,
    /// Before this time, counting its pages again would cost too much.
    next_count: AtomicU64,
}

impl UserMemory {
    /// Reads the command line's settings and registers their cache with the heap, during boot.
    pub fn init() {
        paging::init();
        vdso::init();
        CACHE.create("address-space");
    }

    /// An empty memory, at home on the running core.
    pub fn new() -> Option<Shared<Self>> {
        Self::with_policy(paging::settings().replicas)
    }

    /// The same, whatever `replicas=` says.
    pub fn with_policy(replicas: Replicas) -> Option<Shared<Self>> {
        let (home, mut settings) = (cores::current(), paging::settings());
        settings.replicas = replicas;
        let space = AddressSpace::with_settings(
            replicas::logs(),
            settings,
            home.id.index(),
            home.replica,
            tables::upper_half(),
        );
        Self::around(space.ok()?, Policies::new(), 0..0)
    }

    /// A snapshot whose private pages are copied when either side writes to them.
    pub fn fork(&self) -> Option<Shared<Self>> {
        // The break and the regions must be of one moment.
        let heap = self.heap.lock();
        let space = self.space().fork(&self.view(0)).ok()?;
        let policies = self.policies().try_clone();
        let is_whole = policies.is_some();
        // Only a whole `UserMemory` gives the frames back when it is dropped.
        let copy =
            Self::around(space, policies.unwrap_or(Policies::new()), heap.clone()).filter(|_| is_whole)?;
        copy.pages.may_grow.store(self.pages.may_grow.load(SeqCst), SeqCst);
        copy.barriers.store(self.barriers.load(SeqCst), SeqCst);
        copy.areas.store(self.areas.load(SeqCst), SeqCst);
        Some(copy)
    }

    fn around(
        space: AddressSpace<'static, NodeTables>,
        policies: Policies,
        heap: Range<u64>,
    ) -> Option<Shared<Self>> {
        let pages =
            CachePadded::new(Pages { space, policies, held: HeldFrames::new(), may_grow: false.into() });
        CACHE.allocate(
            Self {
                pages,
                heap: Lock::new(heap),
                cleared: false.into(),
                peak_bytes: 0.into(),
                next_count: 0.into(),
                future_lock: 0.into(),
                barriers: 0.into(),
                areas: FIRST_AREAS.into(),
            },
            cores::current().node,
        )
    }

    /// The running core's way in, with the number of the policy for regions that have none of their own.
    #[inline]
    pub fn view(&self, policy: u8) -> View<'_> {
        View::new(&self.pages, policy)
    }

    /// The address space itself, for the checks of `lib/checks`.
    pub fn space(&self) -> &AddressSpace<'static, NodeTables> {
        &self.pages.space
    }

    /// The placement policies that its regions and threads name.
    pub fn policies(&self) -> &Policies {
        &self.pages.policies
    }

    /// A digest of what each replica sees.
    pub fn digests(&self) -> ArrayVec<u64, MAX_NODES> {
        let mut digests = ArrayVec::new();
        self.space().digests(&self.view(0), |digest| digests.push(digest));
        digests
    }

    /// Whether the copies of every table agree, and the cores' own tables agree with them.
    pub fn replicas_agree(&self) -> bool {
        let verdict = self.space().validate(&self.view(0));
        if let Err(rule) = verdict {
            log::error!("an address space is damaged: {rule}");
        }
        verdict.is_ok()
    }

    /// The bytes of page tables on some nodes, once those that are kept only for speed are gone.
    pub fn table_bytes(&self, nodes: NodeSet) -> u64 {
        let (view, mut bytes) = (self.view(0), 0);
        self.space().trim(&view);
        self.space().for_each_table(&view, |replica, _| {
            if nodes.contains(replicas::logs().nodes()[replica]) {
                bytes += PAGE;
            }
        });
        bytes
    }

    /// The bytes of the pages that have a frame, other than the one of zeroes.
    pub fn resident_bytes(&self) -> u64 {
        self.space().resident_bytes(&self.view(0))
    }

    /// Its totals, which are cheap to ask for again.
    pub fn usage(&self) -> Usage {
        self.space().usage(&self.view(0))
    }

    /// The most that its resident bytes have been counted as, now included.
    pub fn peak_bytes(&self) -> u64 {
        let bytes = self.resident_bytes();
        self.peak_bytes.fetch_max(bytes, SeqCst).max(bytes)
    }

    /// The same for a call that may be made in a loop. It does not count if that would take more than a twentieth of
    /// the time.
    pub fn sample_peak_bytes(&self) -> u64 {
        let start = clock::now();
        if start >= self.next_count.load(SeqCst) {
            self.peak_bytes();
            self.next_count.store(start + 20 * (clock::now() - start), SeqCst);
        }
        self.known_peak_bytes()
    }

    /// The same without counting. It includes what there was when the memory was [cleared](Self::clear).
    pub fn known_peak_bytes(&self) -> u64 {
        self.peak_bytes.load(SeqCst)
    }

    /// Whether the copies of every table agree. The test build checks all that [`Self::replicas_agree`] does.
    pub fn copies_agree(&self) -> bool {
        if cfg!(feature = "poison") {
            self.replicas_agree()
        } else {
            self.space().copies_agree(&self.view(0))
        }
    }

    /// Takes over a frame that the program may then map by its address, which this returns.
    pub fn hold_frame(&self, frame: Frame) -> Option<u64> {
        self.pages.held.add(frame)
    }

    /// Frees such a frame once it is no longer mapped. Returns whether there was one.
    pub fn release_frame(&self, address: u64) -> bool {
        self.pages.held.release(address)
    }

    /// Gives back every frame and table but the root, once all cores have left. None may enter again. It never
    /// allocates.
    pub fn clear(&self) {
        self.cleared.store(true, SeqCst);
        let mut waiter = Waiter::<ServeCalls>::new();
        while self.space().is_in_use() {
            waiter.wait();
        }
        // SAFETY: no core is on it, and `activate` lets none in.
        let resident = unsafe { self.space().clear_and_count(&self.view(0)) };
        self.peak_bytes.fetch_max(resident, SeqCst);
        self.pages.held.release_all();
    }
}

impl Drop for UserMemory {
    fn drop(&mut self) {
        self.clear();
    }
}
