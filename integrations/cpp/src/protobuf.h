// A writer and a reader for protobuf's wire format. The library has its own, so that it need not link protobuf, and so
// that a slot neither copies nor allocates. The tests compare every message with protobuf's encoding.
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

// A field starts with a tag: its number, followed by this many bits for its wire type.
inline constexpr unsigned kWireTypeBits = 3;
inline constexpr unsigned kWireTypeMask = (1U << kWireTypeBits) - 1;
// A varint has this many bits of its value in each byte, lowest first. A byte's top bit says that another follows.
inline constexpr unsigned kVarintBits = 7;
inline constexpr unsigned kVarintContinues = 1U << kVarintBits;

// The memory of floats or doubles, which is also their encoding as a packed list.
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
    varint(field << kWireTypeBits | kVarint);
    varint(*value);
  }

  // Writes a field that is not `optional` in the proto file, and whose 0 is therefore left out.
  void nonzero(unsigned field, std::uint64_t value) {
    if (value != 0) number(field, value);
  }

  void flag(unsigned field, bool value) { nonzero(field, value ? 1 : 0); }

  void real(unsigned field, std::optional<double> value) {
    if (!value) return;
    varint(field << kWireTypeBits | kFixed64);
    bytes_ += bytes_of(&*value, 1);
  }

  void text(unsigned field, std::string_view value) {
    if (!value.empty()) block(field, [&] { bytes_ += value; });
  }

  // Writes a length-delimited field, whose content is what `fill` appends. The length also counts `tail_bytes` further
  // bytes, which the caller sends after the whole string.
  template <typename Fill>
  void block(unsigned field, Fill fill, std::size_t tail_bytes = 0) {
    varint(field << kWireTypeBits | kDelimited);
    const std::size_t start = bytes_.size();
    fill();
    std::string length;  // A string this short does not allocate.
    Writer(length).varint(bytes_.size() - start + tail_bytes);
    bytes_.insert(start, length);
  }

  // Writes a packed list of integers, one for each entry. `part` is a member pointer or a function that gives it.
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
    while (value >= kVarintContinues) {
      bytes_ += static_cast<char>(value | kVarintContinues);
      value >>= kVarintBits;
    }
    bytes_ += static_cast<char>(value);
  }

  std::string& bytes_;
};

// Reader throws this if the bytes are not a valid message.
struct Unreadable {};

// Walks the fields of one message. As in protobuf, a value of the wrong wire type is skipped.
class Reader {
 public:
  explicit Reader(std::string_view bytes) : rest_(bytes) {}

  // Moves to the next field, if there is one.
  bool next() {
    if (rest_.empty()) return false;
    whole_ = rest_;
    const std::uint64_t tag = take_varint(rest_);
    field_ = tag >> kWireTypeBits;
    type_ = tag & kWireTypeMask;
    if (field_ == 0 || tag > UINT32_MAX) throw Unreadable();
    const std::uint64_t size = take_size();
    if (size > rest_.size()) throw Unreadable();
    content_ = rest_.substr(0, size);
    rest_.remove_prefix(size);
    whole_.remove_suffix(rest_.size());
    return true;
  }

  [[nodiscard]] std::uint64_t field() const { return field_; }
  [[nodiscard]] std::string_view whole() const { return whole_; }  // the field, with its tag
  [[nodiscard]] bool is_block(unsigned field) const { return field_ == field && type_ == kDelimited; }
  [[nodiscard]] std::string_view content() const { return content_; }

  // Each of the following reads the current field if it has the given number, and otherwise does nothing.
  void number(unsigned field, std::uint64_t& value) const {
    if (field_ != field || type_ != kVarint) return;
    std::string_view bytes = content_;
    value = take_varint(bytes);
  }

  void text(unsigned field, std::string& value) const {
    if (is_block(field)) value = content_;
  }

  // Calls `take` with each integer of a list, packed or not.
  template <typename Take>
  void numbers(unsigned field, Take take) const {
    if (field_ != field || (type_ != kVarint && type_ != kDelimited)) return;
    for (std::string_view bytes = content_; !bytes.empty();) take(take_varint(bytes));
  }

  // Appends the floats or doubles of a list, packed or not, to `values`.
  template <typename Real>
  void reals(unsigned field, std::vector<Real>& values) const {
    constexpr WireType kUnpackedType = sizeof(Real) == 4 ? kFixed32 : kFixed64;
    if (field_ != field || (type_ != kDelimited && type_ != kUnpackedType)) return;
    if (content_.size() % sizeof(Real) != 0) throw Unreadable();
    const std::size_t before = values.size();
    values.resize(before + content_.size() / sizeof(Real));
    if (!content_.empty()) std::memcpy(&values[before], content_.data(), content_.size());
  }

 private:
  // Removes a varint from the front of `bytes`, and returns its value.
  static std::uint64_t take_varint(std::string_view& bytes) {
    std::uint64_t value = 0;
    for (unsigned shift = 0; shift < 64 && !bytes.empty(); shift += kVarintBits) {
      const auto byte = static_cast<unsigned char>(bytes.front());
      bytes.remove_prefix(1);
      value |= std::uint64_t{byte & (kVarintContinues - 1)} << shift;
      if (byte < kVarintContinues) return value;
    }
    throw Unreadable();
  }

  // The size of the current field's content. If the field has a length prefix, that is removed from `rest_`.
  std::uint64_t take_size() {
    if (type_ == kDelimited) return take_varint(rest_);
    if (type_ == kFixed32) return 4;
    if (type_ == kFixed64) return 8;
    if (type_ != kVarint) throw Unreadable();  // The other wire types are those of groups, which proto3 lacks.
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
