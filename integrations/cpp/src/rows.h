// Row-major matrices with a column for each channel type. Their rows grow when a type is added to the cell.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

namespace swim {

// Gives each of the matrix's `rows` the length `new_length`, in place, by cutting it or padding it with `filler`.
inline void resize_rows(std::vector<float>& values, std::size_t rows, std::size_t new_length, float filler) {
  const std::size_t new_size = rows * new_length;
  if (rows == 0 || values.size() == new_size) return;
  const std::size_t old_length = values.size() / rows;
  const bool shrinks = old_length > new_length;
  values.resize(rows * std::max(old_length, new_length));
  for (std::size_t step = 0; step < new_size; ++step) {
    // Shrinking runs forward and growing runs backward, so that no value is overwritten before it has moved.
    const std::size_t position = shrinks ? step : new_size - 1 - step;
    const std::size_t row = position / new_length;
    const std::size_t column = position % new_length;
    values[position] = column < old_length ? values[row * old_length + column] : filler;
  }
  values.resize(new_size);
}

}  // namespace swim
