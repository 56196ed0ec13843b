// Protobuf's wire format. The library has its own, so that it links none, and so that a slot neither copies nor
// allocates. The tests hold every message against protobuf.
#pragma once

#include <cstdint>
#include <cstring>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace swim::wire {

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "floats are copied as they are");

enum WireType : unsigned { kVarint = 0, kFixed64 = 1, kDelimited = 2, kFixed32 = 5 };

template <typename Real>
std::string_view bytes_of(const Real* values, std::size_t count) {
  return {reinterpret_cast<const char*>(values), count * sizeof(Real)};
}

// Appends fields to a string. It leaves out what is absent or empty.
class Writer {
 public:
  explicit Writer(std::string& bytes) : bytes_(bytes) {}

  void number(unsigned field, std::optional<std::uint64_t> value) {
    if (!value) return;
    varint(field << 3U | kVarint);
    varint(*value);
  }

  // For a field without presence, whose 0 is not written.
  void plain(unsigned field, std::uint64_t value) {
    if (value != 0) number(field, value);
  }

  void flag(unsigned field, bool value) { plain(field, value ? 1 : 0); }

  void real(unsigned field, std::optional<double> value) {
    if (!value) return;
    varint(field << 3U | kFixed64);
    bytes_ += bytes_of(&*value, 1);
  }

  void text(unsigned field, std::string_view value) {
    if (!value.empty()) block(field, [&] { bytes_ += value; });
  }

  // A field whose length comes before what `fill` writes. It has `more` bytes, which the caller sends after all else.
  template <typename Fill>
  void block(unsigned field, Fill fill, std::size_t more = 0) {
    varint(field << 3U | kDelimited);
    const std::size_t start = bytes_.size();
    fill();
    std::string length;  // short enough to need no memory of its own
    Writer(length).varint(bytes_.size() - start + more);
    bytes_.insert(start, length);
  }

  template <typename Entry, typename Part>
  void list(unsigned field, const std::vector<Entry>& entries, Part part) {
    if (entries.empty()) return;
    block(field, [&] {
      for (const Entry& entry : entries) varint(static_cast<std::uint64_t>(std::invoke(part, entry)));
    });
  }

  void list(unsigned field, const std::vector<std::uint64_t>& values) {
    list(field, values, [](std::uint64_t value) { return value; });
  }

 private:
  void varint(std::uint64_t value) {
    for (; value >= 0x80; value >>= 7U) bytes_ += static_cast<char>(value | 0x80U);
    bytes_ += static_cast<char>(value);
  }

  std::string& bytes_;
};

// What Reader throws at bytes that are no message.
struct Unreadable {};

// Walks the fields of one message. As in protobuf, a value of the wrong wire type is passed over.
class Reader {
 public:
  explicit Reader(std::string_view bytes) : rest_(bytes) {}

  // Moves to the next field, if there is one.
  bool next() {
    if (rest_.empty()) return false;
    whole_ = rest_;
    const std::uint64_t tag = take_varint(rest_);
    field_ = tag >> 3U;
    type_ = tag & 7U;
    if (field_ == 0 || tag > UINT32_MAX) throw Unreadable();
    const std::uint64_t size = take_size();
    if (size > rest_.size()) throw Unreadable();
    content_ = rest_.substr(0, size);
    rest_.remove_prefix(size);
    whole_.remove_suffix(rest_.size());
    return true;
  }

  [[nodiscard]] std::uint64_t field() const { return field_; }
  [[nodiscard]] std::string_view whole() const { return whole_; }  // with its tag
  [[nodiscard]] bool is_block(unsigned field) const { return field_ == field && type_ == kDelimited; }
  [[nodiscard]] std::string_view content() const { return content_; }

  // Each of these takes the field's values, if it is the present one.
  void number(unsigned field, std::uint64_t& value) const {
    if (std::string_view bytes = content_; field_ == field && type_ == kVarint) value = take_varint(bytes);
  }

  void text(unsigned field, std::string& value) const {
    if (is_block(field)) value = content_;
  }

  template <typename Take>
  void numbers(unsigned field, Take take) const {
    if (field_ != field || (type_ != kVarint && type_ != kDelimited)) return;
    for (std::string_view bytes = content_; !bytes.empty();) take(take_varint(bytes));
  }

  template <typename Real>
  void reals(unsigned field, std::vector<Real>& values) const {
    if (field_ != field || (type_ != kDelimited && type_ != (sizeof(Real) == 4 ? kFixed32 : kFixed64))) return;
    if (content_.size() % sizeof(Real) != 0) throw Unreadable();
    const std::size_t before = values.size();
    values.resize(before + content_.size() / sizeof(Real));
    if (!content_.empty()) std::memcpy(&values[before], content_.data(), content_.size());
  }

 private:
  static std::uint64_t take_varint(std::string_view& bytes) {
    std::uint64_t value = 0;
    for (unsigned shift = 0; shift < 64 && !bytes.empty(); shift += 7) {
      const auto byte = static_cast<unsigned char>(bytes.front());
      bytes.remove_prefix(1);
      value |= std::uint64_t{byte & 0x7FU} << shift;
      if (byte < 0x80) return value;
    }
    throw Unreadable();
  }

  std::uint64_t take_size() {
    if (type_ == kDelimited) return take_varint(rest_);
    if (type_ == kFixed32 || type_ == kFixed64) return type_ == kFixed32 ? 4 : 8;
    if (type_ != kVarint) throw Unreadable();  // proto3 has no groups
    std::string_view after = rest_;
    take_varint(after);
    return rest_.size() - after.size();
  }

  std::string_view rest_;
  std::string_view whole_;
  std::string_view content_;
  std::uint64_t field_ = 0;
  std::uint64_t type_ = 0;
};

}  // namespace swim::wire
