// Rows with a value for each channel type, laid end to end. They change their length when a type is added to the cell.
#pragma once

#include <algorithm>
#include <cstddef>
#include <vector>

namespace swim {

// Cuts each of the `rows` to `length` values, or fills it up with `filler`.
inline void resize_rows(std::vector<float>& values, std::size_t rows, std::size_t length, float filler) {
  if (rows == 0 || values.size() == rows * length) return;
  const std::size_t before = values.size() / rows;
  values.resize(rows * std::max(before, length));
  for (std::size_t step = 0; step < rows * length; ++step) {
    // In place, so in the direction that overwrites nothing that is still to be moved.
    const std::size_t place = before > length ? step : rows * length - 1 - step;
    const std::size_t column = place % length;
    values[place] = column < before ? values[place / length * before + column] : filler;
  }
  values.resize(rows * length);
}

}  // namespace swim
