//! Where a run's results go: a column for each field, with an entry for each row.

/// Every entry is stored as numbers; this says what they stand for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Real,
    Count,
    Flag,
}

#[derive(Clone, Debug)]
pub struct Field {
    pub name: String,
    /// Of one row's entry.
    pub shape: Vec<usize>,
    pub kind: Kind,
    /// Whether a row that is cut shows the largest of its sub-steps' entries, and not the last.
    pub peaks: bool,
}

impl Field {
    pub fn real(name: &str, shape: &[usize]) -> Self {
        Self { name: name.into(), shape: shape.into(), kind: Kind::Real, peaks: false }
    }

    pub fn count(name: &str, shape: &[usize]) -> Self {
        Self { kind: Kind::Count, ..Self::real(name, shape) }
    }

    pub fn flag(name: &str) -> Self {
        Self { kind: Kind::Flag, ..Self::real(name, &[]) }
    }

    /// For a field of one number.
    pub fn peaking(self) -> Self {
        Self { peaks: true, ..self }
    }

    /// The mean and the covariance, with which most engines' fields begin.
    pub fn estimate(n_states: usize) -> [Self; 2] {
        [Self::real("mean", &[n_states]), Self::real("cov", &[n_states, n_states])]
    }

    pub fn width(&self) -> usize {
        self.shape.iter().product()
    }
}

pub struct Table<'a> {
    /// Each with the numbers in one entry.
    columns: Vec<(&'a mut [f64], usize)>,
}

impl<'a> Table<'a> {
    /// None unless there is a column of `rows` entries for each field.
    pub fn new(fields: &[Field], columns: Vec<&'a mut [f64]>, rows: usize) -> Option<Self> {
        let complete = columns.len() == fields.len();
        let columns: Vec<_> = columns.into_iter().zip(fields.iter().map(Field::width)).collect();
        let fits = columns.iter().all(|(column, width)| column.len() == rows * width);
        (complete && fits).then_some(Self { columns })
    }

    pub fn entry(&mut self, index: usize) -> Entry<'_, 'a> {
        Entry { columns: &mut self.columns, first: index, count: 1 }
    }

    /// The entries of `count` rows, one after another in each field.
    pub fn entries(&mut self, first: usize, count: usize) -> Entry<'_, 'a> {
        Entry { columns: &mut self.columns, first, count }
    }

    /// A row's entry in a field of one number.
    pub(super) fn number(&mut self, field: usize, index: usize) -> &mut f64 {
        &mut self.columns[field].0[index]
    }

    /// Hands over the first `rows` rows.
    pub fn split_off(&mut self, rows: usize) -> Self {
        let take = |(column, width): &mut (&'a mut [f64], usize)| {
            (column.split_off_mut(..rows * *width).expect("the table has that many rows"), *width)
        };
        Self { columns: self.columns.iter_mut().map(take).collect() }
    }
}

/// One row's place in each field, in the engine's order.
pub struct Entry<'t, 'a> {
    columns: &'t mut [(&'a mut [f64], usize)],
    first: usize,
    count: usize,
}

impl<'t> Entry<'t, '_> {
    /// The next field, if there is one.
    #[inline]
    pub fn next_field(&mut self) -> Option<&'t mut [f64]> {
        let (column, width) = self.columns.split_off_first_mut()?;
        Some(&mut column[self.first * *width..][..self.count * *width])
    }

    /// The next `N` fields, which the engine has declared.
    #[inline]
    pub fn take<const N: usize>(&mut self) -> [&'t mut [f64]; N] {
        std::array::from_fn(|_| self.next_field().expect("the table has the engine's fields"))
    }

    /// Fills the remaining fields from one stream of numbers.
    pub fn fill(mut self, mut numbers: impl Iterator<Item = f64>) {
        while let Some(field) = self.next_field() {
            field.iter_mut().zip(&mut numbers).for_each(|(slot, number)| *slot = number);
        }
    }
}
