//! The viewers that are still receiving, found by portion or by number.

use super::viewer::SimViewer;

pub(super) struct ViewerTable {
    /// Each portion's viewers lie side by side in memory, since every multicast frame visits them all.
    pub(super) by_portion: Vec<Vec<SimViewer>>,
    /// For each viewer's number, its two indexes in `by_portion`, or `None` once it has been removed.
    places: Vec<Option<(usize, usize)>>,
}

impl ViewerTable {
    pub(super) fn new(portions: usize) -> Self {
        Self { by_portion: (0..portions).map(|_| Vec::new()).collect(), places: Vec::new() }
    }

    /// The number that the next viewer to be inserted must have.
    pub(super) fn next_number(&self) -> usize {
        self.places.len()
    }

    pub(super) fn insert(&mut self, viewer: SimViewer) {
        let portion = viewer.portion.as_usize();
        self.places.push(Some((portion, self.by_portion[portion].len())));
        self.by_portion[portion].push(viewer);
    }

    #[inline]
    pub(super) fn get(&mut self, number: usize) -> Option<&mut SimViewer> {
        let (portion, index) = self.places[number]?;
        Some(&mut self.by_portion[portion][index])
    }

    /// Those of these viewers that remain, in the story's order. No two may be of the same portion.
    pub(super) fn get_each(&mut self, numbers: impl Iterator<Item = usize>) -> Vec<&mut SimViewer> {
        let places: Vec<_> = numbers.filter_map(|number| self.places[number]).collect();
        let index_in = |portion| Some(places.iter().find(|(other, _)| *other == portion)?.1);
        let portions = self.by_portion.iter_mut().enumerate();
        portions.filter_map(|(portion, viewers)| viewers.get_mut(index_in(portion)?)).collect()
    }

    /// Removes a viewer, and moves the last viewer of its portion into the gap.
    pub(super) fn remove(&mut self, number: usize) -> Option<SimViewer> {
        let (portion, index) = self.places[number].take()?;
        let viewer = self.by_portion[portion].swap_remove(index);
        if let Some(moved) = self.by_portion[portion].get(index) {
            self.places[moved.number] = Some((portion, index));
        }
        Some(viewer)
    }
}
